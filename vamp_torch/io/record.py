"""What every output says about how it was made, and what a format of outputs provides."""

import json
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from vamp_torch._version import __version__
from vamp_torch.io.scan import Layout

SOFTWARE = "vamp-torch"
# Keys of the settings: the type that the network ran in, and digests of the inputs.
ARITHMETIC, CONTENTS = "arithmetic", "contents"
CHECKSUM = "checksum"  # a key of the record: the CRC-32 of the values as stored

Record = dict[str, Any]
# Each is (planes, h, w): the complex `image`, its magnitudes as `reconstruction`, and perhaps their `error`.
Arrays = Mapping[str, np.ndarray]
Append = Callable[[int, Arrays], None]  # takes the number of the first plane


class OutputFormat(Protocol):
    """A module of `formats`. None of them minds failures: they write into a staging folder."""

    FORMAT_VERSION: int

    def writer(self, path: Path, layout: Layout, record: Record) -> AbstractContextManager[Append]:
        """The record is complete only once all planes are in."""

    def read_record(self, path: Path) -> Record | None:
        """The record of a whole output. For any other file it gives None or raises."""

    def is_untouched(self, path: Path, record: Record) -> bool:
        """Whether an output with this record holds what was written, and nothing else."""

    def read_planes(self, path: Path) -> tuple[np.ndarray | None, np.ndarray]:
        """The image as stored, if any, and the magnitudes: each (planes, h, w)."""


def make_record(version: int, layout: Layout, settings: Mapping[str, Any]) -> Record:
    return {
        "format_version": version,
        "version": __version__,
        "stack": [int(size) for size in layout.stack],
        "stack_axes": list(layout.stack_axes),
        "settings": dict(settings),
    }


def encode(record: Record) -> bytes:
    """One line of ASCII, whatever the settings hold, so that no text can break out of its field."""
    return json.dumps(record).encode("ascii")


def checksum(blocks: Iterable[bytes]) -> int:
    total = 0
    for block in blocks:
        total = zlib.crc32(block, total)
    return total


def blocks_of(stream: IO[bytes], length: int) -> Iterable[bytes]:
    while length > 0 and (block := stream.read(min(length, 2**15))):
        length -= len(block)
        yield block


def has_checksum(record: Record, blocks: Iterable[bytes]) -> bool:
    """Early releases stored none, and their outputs pass."""
    return CHECKSUM not in record or record[CHECKSUM] == checksum(blocks)

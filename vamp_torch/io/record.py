"""What every output says about how it was made, and what a format of outputs provides."""

import json
import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from vamp_torch._version import __version__
from vamp_torch.flags import planes_by_flag
from vamp_torch.io.scan import Layout

SOFTWARE = "vamp-torch"
# Keys of the settings: the type that the network ran in, and digests of the inputs.
ARITHMETIC, CONTENTS = "arithmetic", "contents"
PHASE = "phase"  # a key of the settings: a format of magnitudes also gets the phase
CHECKSUM = "checksum"  # a key of the record: the CRC-32 of the values as stored
INCOMPLETE = "incomplete"  # a key of the record: why a stream ended before all its images were written
WARNINGS = "warnings"  # a key of the record: signs that the input was misread
# What an output beside the image `holds`, in the user's words.
SIDE_OUTPUTS = {"error": "an error map", PHASE: "a phase image"}
_WORST = 10

Record = dict[str, Any]
# Each is (planes, h, w): the complex `image`, its magnitudes as `reconstruction`, and perhaps their `error`.
# A format's writer also gets the (planes,) `flags`.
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


def make_record(version: int, layout: Layout | None, settings: Mapping[str, Any]) -> Record:
    """The layout of a stream is not known when it starts."""
    stack = layout and {"stack": [int(size) for size in layout.stack], "stack_axes": list(layout.stack_axes)}
    return {"format_version": version, "version": __version__, **(stack or {}), "settings": dict(settings)}


def predicted_nmse(arrays: Arrays) -> list[float]:
    """Of each plane, or 0 where there is no error map or no image."""
    count = len(arrays["image"])
    if "error" not in arrays:
        return [0.0] * count
    errors, images = (
        np.square(arrays[name], dtype=float).sum((1, 2)) for name in ("error", "reconstruction")
    )
    return list(np.divide(errors, images, out=np.zeros(count), where=images > 0).tolist())


def report_of(flags: Sequence[int], nmse: Sequence[float], warnings: Sequence[str] = ()) -> Record:
    """The flagged planes, the number and predicted NMSE in dB of the worst ones, and the warnings."""
    worst = [plane for plane in np.argsort(nmse)[::-1][:_WORST].tolist() if nmse[plane]]
    errors = {
        "worst_planes": worst,
        "worst_nmse_db": [round(10 * math.log10(nmse[plane]), 2) for plane in worst],
    }
    return {"flags": planes_by_flag(flags), **(errors if worst else {}), **warnings_entry(warnings)}


def warnings_entry(warnings: Iterable[str]) -> Record:
    distinct = list(dict.fromkeys(warnings))
    return {WARNINGS: distinct} if distinct else {}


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

"""What every output says about how it was made, and what a format of outputs provides."""

import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from vamp_torch._version import __version__
from vamp_torch.io.scan import Layout

SOFTWARE = "vamp-torch"
ARITHMETIC = "arithmetic"  # the key, among the settings, of the type that the network ran in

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

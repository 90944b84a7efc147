"""What a format provides."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

import numpy as np

from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.record import Record

# Each is (planes, h, w): the complex `image`, its magnitudes as `reconstruction`, and any others.
Arrays = Mapping[str, np.ndarray]
Append = Callable[[int, Arrays], None]  # takes the number of the first plane


class Format(Protocol):
    """A module of this package. None of them minds failures: they write into a staging folder."""

    def writer(self, path: Path, layout: Layout, record: Record) -> AbstractContextManager[Append]: ...

    def read_record(self, path: Path) -> Record | None:
        """The record of a whole output. For any other file it gives None or raises."""

    def read_planes(self, path: Path) -> tuple[np.ndarray | None, np.ndarray]:
        """The image as stored, if any, and the magnitudes: each (planes, h, w)."""

"""Training slices, cached on disk so that memory does not grow with the data set."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from vamp_torch.atomic import write_errors

SMALLEST_SIDE = 16
NO_ROOM = "Point TMPDIR at a larger disk"


class SliceStore:
    """Slices scaled to a peak of one, in one flat file. It holds no open file, so workers can share it."""

    def __init__(self, cache: Path) -> None:
        self.cache = cache
        self.entries: list[tuple[int, tuple[int, ...], np.dtype]] = []

    def add(self, volume: np.ndarray) -> int:
        """The number of slices that were neither empty nor tiny. With a fourth axis, each is a series."""
        before = len(self.entries)
        with write_errors(self.cache, NO_ROOM), self.cache.open("ab") as file:
            for image in volume:
                peak = np.abs(image).max()
                if peak > 0 and min(image.shape[-2:]) >= SMALLEST_SIDE:
                    self.entries.append((file.tell(), image.shape, image.dtype))
                    file.write((image / peak).tobytes())
        return len(self.entries) - before

    def subset(self, indices: Sequence[int]) -> Self:
        other = copy.copy(self)
        other.entries = [self.entries[index] for index in indices]
        return other

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> Tensor:
        offset, shape, dtype = self.entries[index]
        return torch.from_numpy(np.fromfile(self.cache, dtype, np.prod(shape), offset=offset).reshape(shape))

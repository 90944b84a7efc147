"""Training slices, cached in one flat file so that memory does not grow with the data set."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vamp_torch.atomic import write_errors
from vamp_torch.errors import InputError

_SMALLEST_SIDE = 16


class SliceStore:
    """Slices scaled to a peak of one. It holds no open file, so loader workers can share it."""

    def __init__(self, volumes: Iterable[np.ndarray], cache: Path) -> None:
        self.cache = cache
        self.entries: list[tuple[int, tuple[int, ...], np.dtype]] = []
        with write_errors(cache, "Point TMPDIR at a larger disk"), cache.open("wb") as file:
            for volume in volumes:
                for image in volume:
                    peak = np.abs(image).max()
                    if peak > 0 and min(image.shape) >= _SMALLEST_SIDE:
                        self.entries.append((file.tell(), image.shape, image.dtype))
                        file.write((image / peak).tobytes())
        if not self.entries:
            raise InputError(f"No slice is usable. Give images of {_SMALLEST_SIDE} pixels a side or more.")

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> Tensor:
        offset, shape, dtype = self.entries[index]
        return torch.from_numpy(np.fromfile(self.cache, dtype, np.prod(shape), offset=offset).reshape(shape))

"""NumPy images, as (H, W) or (..., slices, H, W)."""

from pathlib import Path

import numpy as np

from vamp_torch.io.images.checks import read_stored
from vamp_torch.io.readers.stored import Stored


def read_npy(path: Path) -> list[np.ndarray]:
    mapped = np.lib.format.open_memmap(path, "r")  # reads only the header, and refuses pickles
    return list(read_stored(Stored(mapped.shape, mapped.dtype.kind, lambda index: np.array(mapped[index]))))

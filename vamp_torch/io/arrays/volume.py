"""3-D k-space as independent planes, by an inverse FFT along the readout."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.arrays.planes import Where, finite_samples
from vamp_torch.io.scratch import Scratch

# A plane is read with its frames: those of a window, and those to calibrate on.
_MOST_VOLUMES = 80


def readout_planes(
    read_row: Callable[[Where, int], np.ndarray], shape: tuple[int, int, int, int]
) -> Callable[[Where], np.ndarray]:
    """A reader of planes that keeps the last transformed volumes in temporary files.

    `read_row(volume, row)` gives one row of k-space as (readout, coils, W). `shape` is (planes, coils, H, W),
    and the planes are the central positions of the transformed readout.
    """
    count, coils, rows, columns = shape

    def transformed_rows(volume: Where) -> Iterator[bytes]:
        for row in range(rows):
            lines = np.fft.ifftshift(read_row(volume, row), axes=0).astype(np.complex128)
            lines = np.fft.fftshift(np.fft.ifft(lines, axis=0, norm="ortho"), axes=0)
            first = len(lines) // 2 - count // 2
            yield finite_samples(lines[first : first + count]).tobytes()

    @lru_cache(maxsize=_MOST_VOLUMES)
    def scratch(volume: tuple[tuple[str, int], ...]) -> Scratch:
        return Scratch(lambda: transformed_rows(dict(volume)))

    def read(where: Where) -> np.ndarray:
        volume = tuple((name, at) for name, at in where.items() if isinstance(at, int))
        hybrid = scratch(volume)().view(np.complex64).reshape(rows, count, coils, columns)
        return np.array(hybrid[:, where[SLICE]].transpose(1, 2, 0, 3), order="C")

    return read

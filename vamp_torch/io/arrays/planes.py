"""What every reader does to the planes that it hands out."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.guards import parsing
from vamp_torch.io.scan import Layout, Planes
from vamp_torch.io.scratch import Scratch

# A plane is read with its frames: those of a window, and those to calibrate on.
_MOST_VOLUMES = 80
_ALL_BUT_SIGNS, _EXPONENT = np.uint64(0x7FFFFFFF7FFFFFFF), np.uint32(0x7F800000)  # of a complex64, and a part
Where = dict[str, int | slice]  # an index on each leading axis of the stack, and a range of slices


def runs(layout: Layout, start: int, stop: int) -> Iterator[Where]:
    """Planes `start` to `stop`, as runs of slices that each lie in one volume."""
    slices = layout.stack[-1]
    for volume in range(start // slices, (stop - 1) // slices + 1):
        leading = np.unravel_index(volume * slices, layout.stack)
        where: Where = {name: int(at) for name, at in zip(layout.stack_axes, leading, strict=True)}
        where[SLICE] = slice(max(start - volume * slices, 0), min(stop - volume * slices, slices))
        yield where


def plane_reader(layout: Layout, read_run: Callable[[Where], Planes]) -> Callable[[int, int], Planes]:
    """`ScanReader.read`, from a function that reads one run."""

    def read(start: int, stop: int) -> Planes:
        stop = min(stop, layout.count)
        if not 0 <= start < stop:
            raise IndexError(f"planes {start} to {stop} are not among the scan's {layout.count}")
        with parsing():
            parts = [read_run(where) for where in runs(layout, start, stop)]
        if len(parts) == 1:
            return parts[0]
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        kspace, mask, *others = (None if each[0] is None else np.concatenate(each) for each in arrays)
        assert kspace is not None and mask is not None
        return Planes(kspace, mask, *others)

    return read


def finite_samples(values: np.ndarray, keep: np.ndarray | bool = True) -> np.ndarray:
    """A complex64 copy of `values`, zero outside `keep` and checked inside it."""
    samples = np.zeros(values.shape, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        np.copyto(samples, values, where=keep)
    if np.isfinite(samples).all():
        return samples
    if (np.isfinite(values) | np.logical_not(keep)).all():
        raise InputError("Some samples are too large for single precision (3e38). Scale the data down.")
    raise InputError("Some samples are NaN or infinite. Correct them, or leave them out with a mask.")


def checked_planes(values: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `finite_samples` of (planes, coils, H, W), and where any coil's is not zero.

    Most files' values need no change, and are not copied. Those of an array that is only `lent` are.
    """
    if values.dtype == np.complex64 and values.flags.c_contiguous:
        bits = np.bitwise_or.reduce(values.view(np.uint64), 1)
        bits &= _ALL_BUT_SIGNS
        filled = bits != 0
        planes, rows = (bits.view(np.uint32).max(2) >= _EXPONENT).nonzero()  # may hold NaN or inf
        if not (filled > keep).any() and np.isfinite(values[planes, :, rows]).all():
            return np.require(values, None, "W"), filled
    samples = finite_samples(values, keep[:, None])
    return samples, np.asarray(samples.any(1))


def readout_planes(
    read_row: Callable[[Where, int], np.ndarray], shape: tuple[int, int, int, int]
) -> Callable[[Where], np.ndarray]:
    """Reads 3-D k-space as planes, by an inverse FFT along the readout that is kept in temporary files.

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

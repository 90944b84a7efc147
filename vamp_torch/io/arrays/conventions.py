"""K-space that its author stored by another convention than ours."""

from dataclasses import replace

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COLUMN, READOUT, ROW, has_frequencies
from vamp_torch.io.arrays.peaks import energy_of, peak_of, tamed
from vamp_torch.io.arrays.stored import Index, Named, Stored, join_parts
from vamp_torch.io.guards import MAX_COILS
from vamp_torch.io.scan import Planes, ScanReader

_LEAST_OFFSET = 0.03  # of a side
_PEAK_UNCERTAINTY = 2  # samples


def has_paired_channels(array: Stored, letters: str | None) -> bool:
    """Whether real (..., H, W, 2 x coils) values are k-space, with each coil's real and imaginary part."""
    if array.kind not in "if" or len(array.shape) < 3 or array.shape[-1] % 2 or not min(array.shape):
        return False
    coils_are_last = letters.lower().endswith("c") if letters else array.shape[-1] < min(array.shape[-3:-1])
    if not coils_are_last or array.shape[-1] > 2 * MAX_COILS:
        return False
    values = array.middle(8)
    return bool((values < 0).sum() > 0.25 * np.count_nonzero(values)) and has_frequencies(array)


def from_paired_channels(array: Stored) -> tuple[Stored, bool]:
    """The complex array, and whether its image has its origin in the corner, as Calgary-Campinas' has.

    The parts take turns, or else all the real ones come first.
    """
    coils, rank = array.shape[-1] // 2, len(array.shape)

    def joined(real: slice, imaginary: slice) -> Stored:
        def load(index: Index) -> np.ndarray:
            parts = array.load((*index[:-1], slice(None)))
            return join_parts(parts[..., real], parts[..., imaginary])[..., index[-1]]

        return Stored((*array.shape[:-1], coils), "c", load)

    readings = [joined(np.s_[::2], np.s_[1::2]), joined(np.s_[:coils], np.s_[coils:])]
    planes = [tamed(each.middle(1, along=(rank - 3, rank - 2, rank - 1))) for each in readings]
    chosen = int(_smoothness(planes[1]) > _smoothness(planes[0]) + 1e-6)
    plane = planes[chosen]
    # Neighbouring samples tend to the same sign if the object is in the middle, and alternate if it is not.
    return readings[chosen], sum(np.vdot(plane, np.roll(plane, 1, axis)).real for axis in (-3, -2)) < 0


def _smoothness(plane: np.ndarray) -> float:
    """Of the coil maps of (..., H, W, coils) k-space. Parts that do not belong together give rough ones."""
    images = np.fft.fft2(plane, axes=(-3, -2))
    products = np.abs((images * np.roll(images, 1, -2).conj()).sum(-1))
    norms = np.linalg.norm(images, axis=-1)
    return float(products.sum() / ((norms * np.roll(norms, 1, -1)).sum() or 1))


def from_corner_origin(kspace: Named) -> Named:
    """For k-space whose image is ifft2(ifftshift(k)), with no shift afterwards."""

    def load(index: Index) -> np.ndarray:
        values = kspace.array.load(index)
        for axis, (name, size) in enumerate(zip(kspace.names, kspace.array.shape, strict=True)):
            if name in (READOUT, ROW, COLUMN):
                frequencies = np.arange(size)[index[axis]] - size // 2
                ramp = np.exp(2j * np.pi * (frequencies * (size // 2) % size) / size).astype(values.dtype)
                with np.errstate(invalid="ignore"):
                    values = values * ramp.reshape(-1, *[1] * (values.ndim - axis - 1))
        return values

    return Named(Stored(kspace.array.shape, "c", load), kspace.names)


def with_padding(scan: ScanReader) -> ScanReader:
    """Partial Fourier data on a grid that has its peak in the middle."""
    peaks = peak_of(energy_of(scan.middle().kspace[0])) or [size // 2 for size in scan.grid]
    widths = []
    for size, other, peak in zip(scan.grid, scan.grid[::-1], peaks, strict=True):
        offset = (peak - size // 2) / size
        whole = 2 * max(peak, size - peak) if abs(offset) >= _LEAST_OFFSET else size
        whole = other if whole > size and abs(whole - other) <= 2 * _PEAK_UNCERTAINTY else whole
        widths.append((0, whole - size) if offset > 0 else (whole - size, 0))
    if not np.any(widths):
        raise InputError(
            "The peak of k-space is already centred, so no padding is needed. Leave out --partial-fourier."
        )
    rows, columns = (size + sum(width) for size, width in zip(scan.grid, widths, strict=True))

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 2) + widths)

    def read(start: int, stop: int) -> Planes:
        planes = scan.read(start, stop)
        return Planes(padded(planes.kspace), padded(planes.mask))

    return replace(
        scan,
        layout=replace(scan.layout, image_shape=(rows, columns), spacing=None),
        grid=(rows, columns),
        read=read,
        array_axes=(),
        probabilities=None if scan.probabilities is None else padded(scan.probabilities),
        notes=(*scan.notes, "partial Fourier: padded from {} x {}".format(*scan.grid)),
        warnings=tuple(each for each in scan.warnings if "--partial-fourier" not in each),
    )

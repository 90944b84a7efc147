"""K-space that its author stored by another convention than ours."""

from dataclasses import replace

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COLUMN, READOUT, ROW
from vamp_torch.io.arrays.model_fit import energy_of, peak_of
from vamp_torch.io.arrays.stored import Index, Named, Stored
from vamp_torch.io.scan import Planes, ScanReader

_LEAST_OFFSET = 0.03  # of a side
_PEAK_UNCERTAINTY = 2  # samples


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
        probabilities=None if scan.probabilities is None else padded(scan.probabilities),
        notes=(*scan.notes, "partial Fourier: padded from {} x {}".format(*scan.grid)),
        warnings=tuple(each for each in scan.warnings if "--partial-fourier" not in each),
    )

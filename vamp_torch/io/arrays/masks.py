"""Which samples were measured: from a stored mask, and from the zeros of the data."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COIL, COLUMN, PLANE_AXES, READOUT, ROW, SLICE
from vamp_torch.io.arrays.stored import Named, Stored

# A measured sample is sometimes exactly 0, but no sampling pattern leaves out as few points as this.
STRAY_ZEROS = 0.01
_MISFIT = 0.2

Booleans = Any  # an array or a tensor


def mask_readings(mask: Stored, sizes: Mapping[str, int], kspace_axes: tuple[str, ...]) -> list[Named]:
    """The ways in which `mask` broadcasts over k-space of these sizes, the most usual first."""
    if not mask.is_numeric:
        raise InputError("The mask is not numeric. Give an array of 0 and 1.")
    readings = [Named(mask, names) for names in _namings(mask.shape, kspace_axes)]
    fitting = [
        reading
        for reading in readings
        if all(sizes.get(name) == size for name, size in reading.sizes.items())
        and {ROW, COLUMN} & reading.sizes.keys()
    ]
    if not fitting:
        rows, columns = sizes[ROW], sizes[COLUMN]
        raise InputError(
            f"The mask has shape {mask.shape}, which does not fit k-space of {rows} x {columns}. "
            f"Give a mask of shape ({columns},), ({rows}, {columns}) or (slices, {rows}, {columns}), "
            "or one with its axes in the order of the k-space's."
        )
    return fitting


def _namings(shape: tuple[int, ...], kspace_axes: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    rank = len(shape)
    if rank > 2 and shape[-1] == 1:  # fastmri's masks end in an axis for the real and imaginary parts
        yield from ((*names, "") for names in _namings(shape[:-1], kspace_axes))
    if rank <= 2:
        yield (ROW, COLUMN)[2 - rank :]
    without_coils = tuple(name for name in kspace_axes if name != COIL)
    for order in (kspace_axes, without_coils, (SLICE, ROW, COLUMN), PLANE_AXES):
        if rank == len(order):
            yield order
    yield (("",) * rank + PLANE_AXES)[len(PLANE_AXES) :]
    # BART and MATLAB drop trailing axes of size 1. Otherwise frames are likelier than slices.
    parts = [kspace_axes[:rank], *sorted(combinations(without_coils, rank), key=lambda part: SLICE in part)]
    if 1 < rank < len(kspace_axes):
        yield from sorted(parts, key=lambda part: COIL in part)
    if rank == 1:
        yield (ROW,)
    if rank == 2:
        yield from ((SLICE, COLUMN), (COLUMN, ""))


def likeliest(readings: list[Named], where: Mapping[str, int | slice], kspace: np.ndarray) -> Named:
    """The first reading that marks only where the plane `kspace` has values; else simply the first."""
    with np.errstate(invalid="ignore"):
        filled = (kspace != 0).any(axis=1)
    for reading in readings:
        marked = np.broadcast_to(mask_values(reading, where), filled.shape)
        if _empty_share(marked, filled) <= STRAY_ZEROS:
            return reading
    return readings[0]


def misfits(mask: np.ndarray, filled: np.ndarray) -> Iterator[str]:
    """Warnings about an (H, W) mask, given where the data is not zero. A clear slip is refused."""
    slips = {"Apply fftshift to it": np.fft.fftshift(mask), "Transpose it": mask.T}
    slips |= {"Invert it": ~mask, "Flip it": mask[::-1, ::-1]}
    if _empty_share(mask, filled) > _MISFIT and _empty_share(filled, mask) > _MISFIT:
        for remedy, mended in slips.items():
            if mended.shape == mask.shape and (mended != filled).mean() <= STRAY_ZEROS:
                raise InputError(f"The mask does not match the measured samples. {remedy}, or leave it out.")
        yield (
            "The mask includes samples that are zero, and excludes others that are not. "
            "Check its orientation and axes."
        )
    elif min(mask.shape) >= 32 and _is_full_at_centre(np.fft.fftshift(mask)) and not _is_full_at_centre(mask):
        yield (
            "The mask is fully sampled in the corners but not at the centre. "
            "If that is a mistake, apply fftshift to it."
        )


def _empty_share(marked: np.ndarray, filled: np.ndarray) -> float:
    return float((marked & ~filled).sum() / max(marked.sum(), 1))


def _is_full_at_centre(mask: np.ndarray) -> bool:
    row, column = mask.shape[0] // 2, mask.shape[1] // 2
    return bool(mask[row - 3 : row + 3, column - 3 : column + 3].all())


def mask_values(mask: Named, where: Mapping[str, int | slice]) -> np.ndarray:
    """Booleans that broadcast to (planes, H, W)."""
    values = mask.take({**where, READOUT: mask.size(READOUT) // 2}, PLANE_AXES)
    if values.dtype.kind != "b":
        with np.errstate(invalid="ignore"):
            whole = np.isfinite(values) & (values == np.abs(np.round(values.real)))
        if not whole.all():
            raise InputError("The mask holds fractions, negative values or NaN. Give a mask of 0 and 1.")
    return np.asarray((values != 0).any(axis=1))


def measured(filled: Booleans, declared: Booleans, *, has_mask: bool) -> Booleans:
    """The masks of (..., H, W) planes, given where they are not zero and where they may have samples.

    It uses only what arrays and tensors share, so that a tensor need not leave its device.
    """
    filled = filled & declared
    # A whole line of exact zeros is padding or was skipped, whatever a stored mask says.
    lines = declared & filled.any(-1)[..., None] & filled.any(-2)[..., None, :]
    if not has_mask:
        zeros = (lines & ~filled).sum((-2, -1))
        are_stray = (zeros <= 1) | (zeros <= STRAY_ZEROS * lines.sum((-2, -1)))
        lines = filled | (lines & are_stray[..., None, None])
    return lines | (declared & ~filled.any(-1).any(-1)[..., None, None])

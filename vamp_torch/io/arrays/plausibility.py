"""Telling centred k-space from what is most often given in its place, and the usual slips in it."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.epi import refuse_epi
from vamp_torch.io.arrays.peaks import (
    NO_PHASE_ENCODING,
    central,
    is_off_centre,
    lacks_phase_encoding,
)
from vamp_torch.io.guards import NotKspaceError

_MIN_SIDE = 32  # below this the central box is too small to judge by
_POINT_PIXELS = 16
_ROUNDING, _FAINT, _FAINT_SHARE = 1e-6, 1e-3, 0.15  # of the peak; of the neighbours; of all samples
_OFF_CENTRE = 0.065  # of a side
_HOLLOW = 0.2  # the energy in the middle sixteenth of an image, over that at its edges


def refuse_other_contents(plane: np.ndarray, *, has_mask: bool) -> None:
    """Refuse a (coils, H, W) plane only when it is clearly not centred k-space."""
    if not _can_be_judged(plane):
        return
    if not has_mask and not plane.imag.any() and np.isin(plane.real, (0, 1)).all():
        raise NotKspaceError("a mask", "The array holds only 0 and 1, as a mask does. Pass it with --mask.")
    if len(plane) > 1 and _has_unit_norm(plane[:, :: len(plane[0]) // _MIN_SIDE], 0):
        raise NotKspaceError(
            "coil maps", "The array holds coil sensitivity maps, not k-space. Pass it with --maps."
        )
    energy = _energy(plane)
    if _centre(np.fft.fftshift(energy), 8).sum() > 0.5 and _centre(energy, 8).sum() < 0.01:
        raise InputError(
            "The k-space has its centre in the corners. "
            "Apply fftshift along its rows and columns, and do the same to its mask."
        )
    if not has_mask and _is_image(plane):
        raise NotKspaceError(
            "images",
            "The array looks like a complex image, not k-space. Give its centred FFT, or make k-space with "
            "`vamp-torch simulate`. If it is k-space after all, give a mask with it.",
        )


def other_contents(block: np.ndarray) -> str | None:
    """What an array whose axes are unknown clearly holds instead of k-space, judged by a central block."""
    block = block.squeeze()
    if not (np.isfinite(block).all() and block.any()):
        return None
    if np.isin(block, (0, 1)).all():
        return "a mask"
    if block.ndim > 2 and any(_has_unit_norm(block, axis) for axis in range(block.ndim)):
        return "coil maps"
    if block.ndim < 2:
        return None
    planes = np.moveaxis(block, sorted(np.argsort(block.shape)[-2:]), (-2, -1))
    planes = planes.reshape(-1, *planes.shape[-2:])
    return "images" if _can_be_judged(planes) and _is_image(planes) else None


def _has_unit_norm(values: np.ndarray, axis: int) -> bool:
    norms = np.linalg.norm(values.astype(complex), axis=axis)
    return bool(np.mean(np.abs(norms - 1) < 0.02) > 0.9 * np.mean(norms > 0))


def misreading_signs(whole: np.ndarray, mask: np.ndarray | None) -> Iterator[str]:
    """Signs that a (coils, H, W) plane is not what it is being taken for. EPI is refused."""
    plane, has_mask = whole if mask is None else np.where(mask, whole, 0), mask is not None
    if not _has_finite_samples(plane):
        return
    energy, is_large = _energy(plane), _can_be_judged(plane)
    if (
        has_mask
        and _can_be_judged(whole)
        and _largest_part(whole) < 3 * _largest_part(plane)
        and _is_image(whole)
    ):
        yield "The array looks like a complex image, not k-space. If it is one, give its centred FFT."
    elif lacks_phase_encoding(energy) or lacks_phase_encoding(energy.T):
        yield NO_PHASE_ENCODING
    else:
        _refuse_epi_rows(plane)
        _refuse_epi_rows(plane.swapaxes(1, 2))
        if is_large and not has_mask and _has_rounding_in_gaps(energy):
            yield (
                "Unsampled points seem to hold rounding error instead of zeros. Give a mask with --mask FILE."
            )
        if is_off_centre(energy, _OFF_CENTRE):
            yield (
                "The peak of k-space lies far from the centre. If this is partial Fourier stored without "
                "its zero padding, add --partial-fourier. If the scan is non-Cartesian, give --trajectory "
                "FILE."
            )
        if is_large and _is_hollow(np.fft.fftshift(_energy(scipy.fft.ifft2(_in_range(plane))))):
            yield (
                "The object lies at the edges of the image. "
                "If the image's origin is in the corner, as without fftshift, add --corner-origin."
            )


def _refuse_epi_rows(plane: np.ndarray) -> None:
    """Only rows without gaps can be readouts."""
    filled = np.asarray(plane.any(0))
    rows, columns = np.flatnonzero(filled.any(1)), np.flatnonzero(filled.any(0))
    if filled.sum() > 0.9 * len(rows) * np.ptp(columns):
        refuse_epi(plane, np.arange(len(filled)))


def _can_be_judged(plane: np.ndarray) -> bool:
    return min(plane.shape[1:]) >= _MIN_SIDE and _has_finite_samples(plane)


def _has_finite_samples(plane: np.ndarray) -> bool:
    return bool(0 < _largest_part(plane) < np.inf)


def _largest_part(plane: np.ndarray) -> float:
    parts = np.ascontiguousarray(plane).view(plane.real.dtype)
    return np.maximum(parts.max(), -parts.min())


def _is_image(plane: np.ndarray) -> bool:
    """An image has a compact spectrum. So has the k-space of a few points, but only by those points."""
    energy = _energy(plane)
    peak = np.array(np.unravel_index(energy.argmax(), energy.shape))
    if _centre(np.roll(energy, np.array(energy.shape) // 2 - peak, (0, 1)), 8).sum() > 0.15:
        return False
    for lines in (energy, energy.T):  # spokes have a compact spectrum too, and their energy in a narrow band
        band = np.convolve(lines.sum(0), np.ones(lines.shape[1] // 8)).max()
        if band > 0.5 and lacks_phase_encoding(lines):
            return False
    spectrum = np.sort(_centre(np.fft.fftshift(_energy(scipy.fft.fft2(_in_range(plane)))), 4), axis=None)
    return bool(spectrum.sum() > 0.75 and spectrum[:-_POINT_PIXELS].sum() > 0.01)


def _has_rounding_in_gaps(energy: np.ndarray) -> bool:
    nearby = maximum_filter(energy, 9, mode="wrap")
    faint = (energy > 0) & (energy < np.minimum(_ROUNDING**2 * energy.max(), _FAINT**2 * nearby))
    # A noiseless smooth object fades too, but only far from the centre.
    return bool(faint.mean() > _FAINT_SHARE and (faint & (nearby > 1e-8 * energy.max())).mean() > 0.05)


def _is_hollow(image_energy: np.ndarray) -> bool:
    for profile in (image_energy.sum(0), image_energy.sum(1)):
        middle = central(len(profile), len(profile) // 16)
        if profile[middle].sum() >= _HOLLOW * np.fft.fftshift(profile)[middle].sum():
            return False
    return True


def _energy(plane: np.ndarray) -> np.ndarray:
    parts = _in_range(plane).view(np.float32)
    squares = np.einsum("chw,chw->hw", parts, parts).astype(float)
    energy = squares[:, ::2] + squares[:, 1::2]
    return energy / energy.sum()


def _in_range(plane: np.ndarray) -> np.ndarray:
    """Scaled so that single precision holds its transform."""
    parts = np.ascontiguousarray(plane).view(plane.real.dtype)
    return (parts / _largest_part(plane)).astype(np.float32, copy=False).view(np.complex64)


def _centre(values: np.ndarray, parts: int) -> np.ndarray:
    """The central one of so many `parts` of each side."""
    rows, columns = (slice(n // 2 - n // (2 * parts), n // 2 + n // (2 * parts) + 1) for n in values.shape)
    return values[rows, columns]

"""Telling centred k-space from what is most often given in its place, and the usual slips in it."""

from collections.abc import Iterator

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.guards import NotKspaceError

LOOKS_RADIAL = (
    "Every line passes through a peak, as spokes and spirals do. If they are, give --trajectory FILE."
)
_MIN_SIDE = 32  # below this the central box is too small to judge by
_POINT_PIXELS = 16
_ROUNDING, _FAINT, _FAINT_SHARE = 1e-6, 1e-3, 0.15  # of the peak; of the neighbours; of all samples
_OFF_CENTRE, _LEAST_OFFSET = 0.065, 4  # of a side, and in samples
_HOLLOW = 0.3  # the energy in the middle of an image, over that at its edges


def refuse_other_contents(plane: np.ndarray, *, has_mask: bool) -> None:
    """Refuse a (coils, H, W) plane only when it is clearly not centred k-space."""
    if not _can_be_judged(plane):
        return
    if not plane.imag.any() and np.isin(plane.real, (0, 1)).all() and not has_mask:
        raise NotKspaceError("a mask", "The array holds only 0 and 1, as a mask does. Pass it with --mask.")
    if len(plane) > 1 and _has_unit_norm(plane, 0):
        raise NotKspaceError("coil maps", "The array holds coil maps, not k-space. Pass it with --maps.")
    energy = _energy(plane)
    if _centre(np.fft.fftshift(energy), 8).sum() > 0.5 and _centre(energy, 8).sum() < 0.01:
        raise InputError(
            "The k-space has its centre in the corners. Apply fftshift to its rows and columns, and its mask."
        )
    if not has_mask and _is_image(plane) and not _has_spokes(energy):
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
    is_image = _can_be_judged(planes) and _is_image(planes)
    return "images" if is_image and not _has_spokes(_energy(planes)) else None


def _has_unit_norm(values: np.ndarray, axis: int) -> bool:
    norms = np.linalg.norm(values.astype(complex), axis=axis)
    return bool(np.mean(np.abs(norms - 1) < 0.02) > 0.9 * np.mean(norms > 0))


def _has_spokes(energy: np.ndarray) -> bool:
    return is_radial(energy) or is_radial(energy.T)


def doubts(whole: np.ndarray, mask: np.ndarray | None) -> Iterator[str]:
    """Signs that a (coils, H, W) plane is not what it is being taken for."""
    plane, has_mask = whole if mask is None else np.where(mask, whole, 0), mask is not None
    if not _can_be_judged(plane):
        return
    energy = _energy(plane)
    if _has_spokes(energy):
        yield LOOKS_RADIAL
    elif (
        has_mask
        and _can_be_judged(whole)
        and np.abs(whole).max() < 3 * np.abs(plane).max()
        and _is_image(whole)
    ):
        yield "The array looks like a complex image, not k-space. If it is one, give its centred FFT."
    else:
        if not has_mask and _has_rounding_in_gaps(energy):
            yield (
                "Skipped samples seem to hold rounding error instead of zeros. Give a mask with --mask FILE."
            )
        if (
            np.abs(echo_offsets(energy))
            >= np.maximum(_OFF_CENTRE, (_LEAST_OFFSET - 0.5) / np.array(energy.shape))
        ).any():
            yield (
                "The peak of k-space lies far from the middle. If this is partial Fourier stored without its "
                "padding, add --partial-fourier."
            )
        if _is_hollow(np.fft.fftshift(_energy(np.fft.ifft2(plane.astype(complex))))):
            yield (
                "The object lies at the edges of the image. "
                "If its origin is in the corner, add --corner-origin."
            )


def is_radial(energy: np.ndarray) -> bool:
    """Whether all rows of (H, W) energies are about as strong, and peak at one place."""
    rows, columns = energy.sum(1), energy.sum(0)
    peaked = np.convolve(columns, np.ones(max(len(columns) // 8, 1))).max() > 0.7 * columns.sum()
    return bool(peaked and rows.min() > 0.2 * np.median(rows) and rows.max() < 3 * np.median(rows))


def echo_offsets(energy: np.ndarray) -> np.ndarray:
    """From the middle to a clear peak of (H, W) energies, as shares of the sides. A spike is no peak."""
    merit = energy * sum(np.roll(energy, step, axis) for step in (-1, 1) for axis in (0, 1))
    peak, shape = np.array(np.unravel_index(merit.argmax(), energy.shape)), np.array(energy.shape)
    around = _centre(np.roll(energy, shape // 2 - peak, (0, 1)), 4)
    return (peak - shape // 2) / shape * (around.sum() > 0.5 * energy.sum())


def _can_be_judged(plane: np.ndarray) -> bool:
    return min(plane.shape[1:]) >= _MIN_SIDE and bool(np.isfinite(plane).all() and plane.any())


def _is_image(plane: np.ndarray) -> bool:
    """An image has a compact spectrum. So has the k-space of a few points, but only by those points."""
    energy = _energy(plane)
    peak = np.array(np.unravel_index(energy.argmax(), energy.shape))
    if _centre(np.roll(energy, np.array(energy.shape) // 2 - peak, (0, 1)), 8).sum() > 0.15:
        return False
    spectrum = np.sort(_centre(np.fft.fftshift(_energy(np.fft.fft2(plane.astype(complex)))), 4), axis=None)
    return bool(spectrum.sum() > 0.75 and spectrum[:-_POINT_PIXELS].sum() > 0.01)


def _has_rounding_in_gaps(energy: np.ndarray) -> bool:
    nearby = energy
    for axis in (0, 1):
        nearby = np.max([np.roll(nearby, step, axis) for step in range(-4, 5)], 0)
    faint = (energy > 0) & (energy < np.minimum(_ROUNDING**2 * energy.max(), _FAINT**2 * nearby))
    # A noiseless smooth object fades too, but only far from the centre.
    return bool(faint.mean() > _FAINT_SHARE and (faint & (nearby > 1e-8 * energy.max())).mean() > 0.05)


def _is_hollow(image_energy: np.ndarray) -> bool:
    for profile in (image_energy.sum(0), image_energy.sum(1)):
        middle = slice(len(profile) * 3 // 8, len(profile) * 5 // 8)
        if profile[middle].sum() >= _HOLLOW * np.fft.fftshift(profile)[middle].sum():
            return False
    return True


def _energy(plane: np.ndarray) -> np.ndarray:
    energy = np.square(np.abs(plane.astype(np.complex128))).sum(axis=0)
    return energy / energy.sum()


def _centre(values: np.ndarray, parts: int) -> np.ndarray:
    """The central one of so many `parts` of each side."""
    rows, columns = (slice(n // 2 - n // (2 * parts), n // 2 + n // (2 * parts) + 1) for n in values.shape)
    return values[rows, columns]

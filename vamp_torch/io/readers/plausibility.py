"""Telling centred k-space from the two things that are most often given in its place."""

import numpy as np

from vamp_torch.errors import InputError

_MIN_SIDE = 32  # below this the central box is too small to judge by
_POINT_PIXELS = 16


def check_centred_kspace(plane: np.ndarray, *, has_mask: bool) -> None:
    """Refuse a (coils, H, W) plane only when it is clearly an image, or has its centre in the corners."""
    peak = np.abs(plane.real).max() + np.abs(plane.imag).max().astype(float)
    if min(plane.shape[1:]) < _MIN_SIDE or peak == 0:
        return
    plane = plane.astype(np.complex128) / peak
    energy = _energy(plane)
    central = _centre(energy).sum()
    if _centre(np.fft.fftshift(energy)).sum() > 0.5 and central < 0.01:
        raise InputError(
            "The k-space has its centre in the corners. Apply fftshift to its rows and columns, and its mask."
        )
    if has_mask or central > 0.15:
        return
    # An image has a compact spectrum. So has the k-space of a few points, but nothing is left without them.
    spectrum = np.sort(_centre(np.fft.fftshift(_energy(np.fft.fft2(plane)))), axis=None)
    if spectrum.sum() > 0.8 and spectrum[:-_POINT_PIXELS].sum() > 0.01:
        raise InputError(
            "The array looks like a complex image, not k-space. Give its centred FFT, or make k-space with "
            "`vamp-torch simulate`. If it is k-space after all, give a mask with it."
        )


def _energy(plane: np.ndarray) -> np.ndarray:
    energy = (np.abs(plane) ** 2).sum(axis=0)
    return energy / energy.sum()


def _centre(values: np.ndarray) -> np.ndarray:
    """The central eighth of each side."""
    rows, columns = (slice(n // 2 - n // 16, n // 2 + n // 16 + 1) for n in values.shape)
    return values[rows, columns]

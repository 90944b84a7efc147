"""Linear combinations of coils: whitening, compression and the way back."""

import torch
from torch import Tensor

from vamp_torch.errors import InputError

# A combination of coils with less than this share of the strongest one's noise power is dead.
_DEAD = 1e-6


def mix_coils(matrix: Tensor, kspace: Tensor) -> Tensor:
    """Apply a matrix of (new, coils) or (batch, new, coils) to (batch, coils, H, W)."""
    return (matrix.to(kspace) @ kspace.flatten(2)).unflatten(2, kspace.shape[2:])


def whitening_matrix(covariance: Tensor) -> Tensor:
    """The matrix that turns noise of `covariance` = E[n n^H] into independent noise of variance one.

    It is always invertible: a combination of coils that shows no noise gets the average gain.
    """
    if not covariance.isfinite().all():
        raise InputError("The noise records hold NaN or infinite values. Repair them, or leave them out.")
    powers, directions = torch.linalg.eigh(covariance)
    average = torch.where(powers[-1] > 0, powers.abs().mean(), 1)
    gains = torch.where(powers > _DEAD * powers[-1].abs(), powers, average).rsqrt()
    return (directions * gains) @ directions.mH


def compression_matrix(kspace: Tensor, count: int) -> Tensor:
    """(batch, count, coils): the orthonormal rows that keep most of each item's energy, strongest first."""
    samples = kspace.flatten(2)
    samples = samples / _peak(samples)
    directions = torch.linalg.eigh(samples @ samples.mH).eigenvectors.flip(-1)[..., :count]
    # The phase of an eigenvector is arbitrary. Fixing it gives the same coils in any units, on any device.
    largest = directions.gather(1, directions.abs().argmax(1, keepdim=True))
    return directions.mH * largest.sgn().mT


def restoring_matrix(compression: Tensor, whitening: Tensor | None = None) -> Tensor:
    """(batch, coils, count): from virtual coils, whitened and then compressed, back to the scanner's.

    The pseudo-inverse of the product would not do: its range is not where the signal lies.
    """
    if whitening is None:
        return compression.mH.resolve_conj()
    return torch.linalg.inv(whitening).to(compression) @ compression.mH


def root_sum_of_squares(coil_images: Tensor) -> Tensor:
    """(..., coils, H, W) to (..., H, W)."""
    return (coil_images.real.square() + coil_images.imag.square()).sum(-3).sqrt()


def unit_maps(maps: Tensor) -> Tensor:
    """(..., coils, H, W) maps with a root sum of squares of one. Where they vanish, all coils count alike."""
    power = (maps.real.square() + maps.imag.square()).sum(-3, keepdim=True)
    return torch.where(power > 0, maps * power.rsqrt(), maps.shape[-3] ** -0.5)


def _peak(samples: Tensor) -> Tensor:
    """A divisor for each item that keeps squares within float32."""
    peak = torch.view_as_real(samples.resolve_conj()).abs().flatten(1).amax(1)
    return torch.where(peak > 0, peak, 1)[:, None, None]

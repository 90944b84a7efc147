"""Linear combinations of coils: whitening, compression and the way back."""

import torch
from torch import Tensor

from vamp_torch.batch import safe_ratio, times
from vamp_torch.calibration.linalg import hermitian_eigenpairs

# A combination of coils with less than this share of the strongest one's noise power is dead.
_DEAD = 1e-6


def mix_coils(matrix: Tensor, kspace: Tensor) -> Tensor:
    """Apply a matrix of (new, coils) or (batch, new, coils) to (batch, coils, H, W), or with frames."""
    matrix = matrix[:, None] if kspace.ndim == 5 and matrix.ndim == 3 else matrix
    return (matrix.to(kspace) @ kspace.flatten(-2)).unflatten(-1, kspace.shape[-2:])


def whitening_matrix(covariance: Tensor) -> Tensor:
    """Matrices that turn noise of `covariance` = E[n n^H] into independent noise of equal mean variance.

    They are always invertible: a combination of coils that shows no noise keeps its gain.
    """
    mean = covariance.diagonal(dim1=1, dim2=2).real.mean(1)
    powers, directions = hermitian_eigenpairs(times(safe_ratio(torch.ones_like(mean), mean), covariance))
    gains = torch.where(powers > _DEAD * powers[:, -1:].abs(), powers, 1).rsqrt()
    return (directions * gains[:, None]) @ directions.mH


def principal_coils(kspace: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, coils, coils) orthonormal rows, strongest first, and the (batch, coils) energy of each."""
    samples = kspace.flatten(2)
    energies, directions = (part.flip(-1) for part in hermitian_eigenpairs(samples @ samples.mH))
    # The phase of an eigenvector is arbitrary. Fixing it gives the same coils in any units, on any device.
    largest = directions.gather(1, directions.abs().argmax(1, keepdim=True))
    return directions.mH * largest.sgn().mT, energies


def leading_coils(compression: Tensor, counts: Tensor, most: int) -> Tensor:
    """Each item's first `counts` rows, which zeros pad to `most`, so that a batch stays whole."""
    return compression[:, :most] * (torch.arange(most, device=counts.device) < counts[:, None])[..., None]


def coils_in_use(arrays: Tensor) -> Tensor:
    """(batch,): how many coils of (batch, views, coils, H, W) are not padding."""
    return arrays.any((1, 3, 4)).sum(1).clamp(min=1)


def coil_power(coil_arrays: Tensor) -> Tensor:
    """The sum of squared magnitudes over the coils: (..., coils, H, W) to (..., H, W)."""
    parts = torch.view_as_real(coil_arrays.resolve_conj()).square().sum(-4)
    return parts[..., 0] + parts[..., 1]


def unit_maps(maps: Tensor) -> Tensor:
    """(..., coils, H, W) maps with a root sum of squares of one. Where they vanish, all coils count alike."""
    power = coil_power(maps).unsqueeze(-3)
    return torch.where(power > 0, maps * power.rsqrt(), maps.shape[-3] ** -0.5)

"""The phase that coil maps leave free: any phase can move between the maps and the image."""

import torch
from torch import Tensor

from vamp_torch.batch import times
from vamp_torch.calibration.coils import unit_maps
from vamp_torch.calibration.linalg import invert_positive
from vamp_torch.calibration.smooth import blur, ridge_fit, smooth_basis

_IMAGE_WIDTH = 1 / 64
_SWAP_STEPS, _SWAP_WIDTH, _LEAST_TRUST = 4, 1 / 20, 0.1
_SLOPE_RIDGE, _OFFSET_RIDGE = 1e-5, 1e-3
_OFFSET_STEPS = 3
_DIFFUSION_STEPS, _DIFFUSION_WIDTH, _LEAST_WEIGHT = 11, 1 / 30, 0.01
# More steps, or a wider blur, would themselves make vortices where the maps turn fast.
_POWER_STEPS, _POWER_WIDTH, _BRIGHT = 5, 1 / 12, 1 / 4


def align_phases(maps: Tensor, coil_images: Tensor) -> Tensor:
    """Turn each pixel of (batch, coils, H, W) maps so that they vary slowly where the images are bright."""
    combined = (maps.conj() * coil_images).sum(1, keepdim=True)
    # This makes the maps continuous, but hands them the object's phase, which the fit then takes out.
    maps = maps * torch.exp(1j * combined.angle())
    return maps * torch.exp(-1j * _fit_slopes(maps * _unit_peak(combined).abs(), smooth_basis(maps)))[:, None]


def without_vortices(maps: Tensor, brightness: Tensor) -> Tensor:
    """Turn each pixel of aligned maps to agree with its neighbourhood, by power iteration.

    An image whose phase turns fast leaves vortices in `align_phases`, which smooth maps cannot follow.
    """
    weights = (_unit_peak(brightness) / _BRIGHT).clamp(_LEAST_WEIGHT, 1)[:, None]
    totals, turns = blur(weights, _POWER_WIDTH), torch.ones_like(maps[:, :1])
    for _ in range(_POWER_STEPS):
        turns = _unit_peak(
            (maps.conj() * blur(maps * (turns * weights), _POWER_WIDTH)).sum(1, keepdim=True) / totals
        )
    return maps * torch.exp(1j * turns.angle())


def without_swaps(first: Tensor, second: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Two orthonormal sets with the same span, of which the first goes on smoothly into a fold.

    Where both eigenvalues are one, the sets mix at random. Interpolated, they would lose their span there.
    """
    weight = weight[:, None]
    pair, trust = torch.stack([first, second * weight]), 1 - weight + _LEAST_TRUST
    for _ in range(_SWAP_STEPS):
        parts = (pair.conj() * blur(first * trust, _SWAP_WIDTH)).sum(2, keepdim=True)
        first = unit_maps((pair * parts).sum(0))
    a, b = ((each.conj() * first).sum(1, keepdim=True) for each in (pair[0], second))
    return first, unit_maps(a.conj() * second - b.conj() * pair[0])


def smoothest_phases(maps: Tensor, coil_images: Tensor, weight: Tensor) -> Tensor:
    """As `align_phases`, for a second set, whose image changes sign and so cannot guide it all the way."""
    guide = coil_images
    for _ in range(_DIFFUSION_STEPS):
        maps = maps * torch.exp(1j * (maps.conj() * guide).sum(1, keepdim=True).angle())
        guide = blur(maps * (weight[:, None] + _LEAST_WEIGHT), _DIFFUSION_WIDTH)
    return maps


def smooth_phase(images: Tensor) -> Tensor:
    """An unwrapped phase that follows (batch, H, W) images where they are bright, with no jump or vortex."""
    images = _unit_peak(blur(images, _IMAGE_WIDTH))
    basis = smooth_basis(images)
    phase = _fit_slopes(images[:, None], basis)
    phase = phase + (images * torch.exp(-1j * phase)).sum((1, 2), keepdim=True).angle()
    # Slopes leave each separate part of the object with an offset of its own.
    design = (basis * images.abs()[:, None]).flatten(2)
    identity = torch.eye(len(basis), dtype=torch.float32, device=basis.device)
    fitting = invert_positive(design @ design.mT + _OFFSET_RIDGE * identity)
    for _ in range(_OFFSET_STEPS):
        misfit = (images * torch.exp(-1j * phase)).imag.flatten(1)[..., None]
        phase = phase + torch.tensordot((fitting @ (design @ misfit))[..., 0], basis, 1)
    return phase


def _unit_peak(images: Tensor) -> Tensor:
    return times(1 / images.abs().flatten(1).amax(1).clamp(min=torch.finfo(images.dtype).eps), images)


def _fit_slopes(field: Tensor, basis: Tensor) -> Tensor:
    """A smooth phase for (batch, channels, H, W), fitted to steps between neighbours, which do not wrap."""
    down, across = field[:, :, 1:] * field[:, :, :-1].conj(), field[..., 1:] * field[..., :-1].conj()
    links = torch.cat([down.flatten(2), across.flatten(2)], 2).sum(1, keepdim=True)
    weights = links.abs().sqrt()
    slopes = torch.cat([basis.diff(dim=1).flatten(1), basis.diff(dim=2).flatten(1)], 1)
    # The sine ignores a change of sign, which no smooth phase could follow. `sgn` overflows on denormals.
    coefficients = ridge_fit(slopes * weights, weights * links.angle().sin(), _SLOPE_RIDGE)
    return torch.tensordot(coefficients[:, 0], basis, 1)

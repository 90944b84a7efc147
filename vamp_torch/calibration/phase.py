"""The phase that coil maps leave free: any phase can move between the maps and the image."""

import torch
from torch import Tensor

from vamp_torch.calibration.smooth import blur, ridge_fit, smooth_basis

_IMAGE_WIDTH = 1 / 64
_SLOPE_RIDGE, _OFFSET_RIDGE = 1e-5, 1e-3
_OFFSET_STEPS = 3


def align_phases(maps: Tensor, coil_images: Tensor) -> Tensor:
    """Turn each pixel of (coils, H, W) maps so that they vary slowly where the coil images are bright."""
    combined = (maps.conj() * coil_images).sum(0)
    # This makes the maps continuous, but hands them the object's phase, which the fit then takes out.
    maps = maps * torch.exp(1j * combined.angle())
    return maps * torch.exp(-1j * _fit_slopes(maps * _unit_peak(combined).abs(), smooth_basis(maps)))


def smooth_phase(image: Tensor) -> Tensor:
    """An unwrapped phase that follows an (H, W) image where it is bright, and has no jump or vortex."""
    image = _unit_peak(blur(image, _IMAGE_WIDTH))
    basis = smooth_basis(image)
    phase = _fit_slopes(image[None], basis)
    phase = phase + (image * torch.exp(-1j * phase)).sum().angle()
    # Slopes leave each separate part of the object with an offset of its own.
    design = (basis * image.abs()).flatten(1)
    for _ in range(_OFFSET_STEPS):
        misfit = (image * torch.exp(-1j * phase)).imag.reshape(1, -1)
        phase = phase + torch.tensordot(ridge_fit(design, misfit, _OFFSET_RIDGE)[0], basis, 1)
    return phase


def _unit_peak(image: Tensor) -> Tensor:
    return image / image.abs().amax().clamp(min=torch.finfo(image.dtype).eps)


def _fit_slopes(field: Tensor, basis: Tensor) -> Tensor:
    """A smooth phase for (channels, H, W), fitted to the steps between neighbours, which do not wrap."""
    down, across = field[:, 1:] * field[:, :-1].conj(), field[..., 1:] * field[..., :-1].conj()
    links = torch.cat([down.flatten(1), across.flatten(1)], 1).sum(0)
    weights = links.abs().sqrt()
    slopes = torch.cat([basis.diff(dim=1).flatten(1), basis.diff(dim=2).flatten(1)], 1)
    # The sine ignores a change of sign, which no smooth phase could follow.
    coefficients = ridge_fit(slopes * weights, (weights * links.sgn().imag)[None], _SLOPE_RIDGE)
    return torch.tensordot(coefficients[0], basis, 1)

"""Coil maps on a small grid, and k-space cut to such a grid. Calibration then costs the same for any scan."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.calibration.coils import unit_maps
from vamp_torch.operators.fft import centre_crop, shape_within

# The maps widen the image's spectrum, which would wrap around onto the small grid's outermost samples.
_MARGIN = 2


def small_grid(kspace: Tensor, measured: Tensor, side: int, margin: int = _MARGIN) -> tuple[Tensor, Tensor]:
    """Central samples and their mask, shifted so that the large pixels tile the same field of view.

    The mask is whole, and `kspace` may be cropped already.
    """
    shape = shape_within(measured, side)
    ramps, inside = [], []
    for size, small in zip(measured.shape[1:], shape, strict=True):
        frequencies = torch.arange(-(small // 2), (small + 1) // 2, dtype=torch.float32, device=kspace.device)
        ramps.append(torch.exp(2j * torch.pi * small_shift(size, small) * frequencies))
        inside.append(frequencies.abs() <= small // 2 - margin * (size > small))
    measured = centre_crop(measured, shape) & inside[0][:, None] & inside[1]
    samples = torch.where(measured.view(-1, *(1,) * (kspace.ndim - 3), *shape), centre_crop(kspace, shape), 0)
    return samples * (ramps[0][:, None] * ramps[1]), measured


def small_shift(size: int, small: int) -> float:
    """As a share of the field of view."""
    return (small // 2 + 0.5) / small - (size // 2 + 0.5) / size


def pack_maps(maps: Tensor, phase: Tensor, weight: Tensor) -> Tensor:
    """(..., coils, h, w) unit maps, with each pixel's phase and weight, as planes that interpolate well."""
    return torch.cat([maps.real, maps.imag, phase.unsqueeze(-3), weight.unsqueeze(-3)], -3)


def packed_coils(packed: Tensor) -> int:
    return packed.shape[-3] // 2 - 1


def with_coils(packed: Tensor, count: int) -> Tensor:
    """Packed maps without their last coils, or with more that are zero."""
    if not (more := count - packed_coils(packed)):
        return packed
    parts = functional.pad(packed[..., :-2, :, :].unflatten(-3, (2, -1)), (0, 0, 0, 0, 0, more))
    return torch.cat([parts.flatten(-4, -3), packed[..., -2:, :, :]], -3)


def unpack_maps(packed: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(batch, sets, coils, H, W) maps of any `shape`."""
    planes = functional.interpolate(packed.flatten(0, 1), shape, mode="bilinear")
    maps = unit_maps(torch.complex(*planes[:, :-2].chunk(2, 1)))
    return (maps * torch.polar(planes[:, -1:], planes[:, -2:-1])).unflatten(0, packed.shape[:2])

"""Coil maps from the centre of k-space. All but the last step runs on a small grid, whatever the scan's."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.calibration.centre import calibration_shape
from vamp_torch.calibration.coils import unit_maps
from vamp_torch.calibration.joint import fit_image, refine_maps
from vamp_torch.calibration.phase import align_phases, smooth_phase
from vamp_torch.calibration.smooth import blur
from vamp_torch.calibration.subspace import eigenvector_maps
from vamp_torch.errors import InputError
from vamp_torch.operators.fft import centre_crop, to_image

_GRID = 48
# The maps widen the image's spectrum, which would wrap around onto the small grid's outermost samples.
_MARGIN = 2
_BLUR_WIDTH = 1 / 30


@torch.no_grad()
def espirit_maps(calibration: Tensor, measured: Tensor) -> Tensor:
    """(batch, coils, H, W) maps from k-space of that shape and its (batch, H, W) mask.

    ESPIRiT's maps start a joint fit of maps and image, and those that explain the samples better are kept.
    They have a root sum of squares of one everywhere, so that no dim anatomy is cut, and they take up the
    image's slowly varying phase.
    """
    maps = torch.empty_like(calibration)
    for index, (kspace, mask) in enumerate(zip(calibration, measured, strict=True)):
        maps[index] = _item_maps(kspace, mask)
    return maps


def _item_maps(full_kspace: Tensor, full_mask: Tensor) -> Tensor:
    kspace, measured = _small_grid(full_kspace, full_mask)
    centre, peak = calibration_shape(measured), kspace.abs().amax()
    if centre is None and full_kspace.any():
        raise InputError(
            "The centre of k-space has no fully sampled block to estimate coil maps from. "
            "Give the maps with --maps FILE."
        )
    if centre is None or peak == 0:
        return unit_maps(torch.zeros_like(full_kspace))
    kspace = kspace / peak
    kspace = kspace * measured.numel() ** 0.5 / torch.view_as_real(kspace).norm()
    coil_images = blur(to_image(kspace), _BLUR_WIDTH)
    first = align_phases(unit_maps(eigenvector_maps(kspace, measured, centre)), coil_images)
    refined = unit_maps(refine_maps(kspace, measured, first, coil_images.norm(dim=0)))
    maps, image, _ = min(
        ((maps, *fit_image(kspace, measured, maps)) for maps in (first, refined)),
        key=lambda fit: float(fit[2]),
    )
    planes = torch.cat([maps.real, maps.imag, smooth_phase(image)[None]])
    planes = functional.interpolate(planes[None], full_mask.shape, mode="bilinear")[0]
    return unit_maps(torch.complex(*planes[:-1].chunk(2))) * torch.exp(1j * planes[-1])


def _small_grid(kspace: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """Central samples and their mask, shifted so that the large pixels tile the same field of view."""
    shape = (min(measured.shape[0], _GRID), min(measured.shape[1], _GRID))
    ramps, inside = [], []
    for size, small in zip(measured.shape, shape, strict=True):
        frequencies = torch.arange(small, device=kspace.device) - small // 2
        shift = (small // 2 + 0.5) / small - (size // 2 + 0.5) / size
        ramps.append(torch.exp(2j * torch.pi * shift * frequencies))
        inside.append((frequencies.abs() <= small // 2 - _MARGIN) | (size == small))
    measured = centre_crop(measured, shape) & inside[0][:, None] & inside[1]
    return torch.where(measured, centre_crop(kspace, shape), 0) * ramps[0][:, None] * ramps[1], measured

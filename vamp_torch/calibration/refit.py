"""Coil maps fitted to a draft of the image.

A few central lines cannot tell the maps from the image. A denoiser's idea of an image can.
"""

import torch
from torch import Tensor

from vamp_torch.calibration.centre import calibration_shape
from vamp_torch.calibration.coils import root_sum_of_squares, unit_maps
from vamp_torch.calibration.smooth import ridge_fit, smooth_basis
from vamp_torch.operators.fft import centre_crop, to_image, to_kspace

_AMPLE_CENTRE = 16  # lines
_BRIGHT_EDGE = 0.6  # of the mean brightness
_CENTRE = 48  # samples a side; smooth maps are fixed by these
_RIDGE = 0.2  # times the old maps' misfit of a sample
_FUNCTIONS_AT_ONCE = 16


def maps_are_uncertain(kspace: Tensor, measured: Tensor) -> bool:
    """Whether one item's centre is small, or its object meets an edge across which it aliases."""
    if min(calibration_shape(measured) or [0]) < _AMPLE_CENTRE:
        return True
    magnitudes = root_sum_of_squares(to_image(kspace))
    aliased = [axis for axis in (0, 1) if (measured != measured.narrow(axis, 0, 1)).any()]
    edges = (magnitudes.select(axis, end).mean() for axis in aliased for end in (0, -1))
    return any(edge > _BRIGHT_EDGE * magnitudes.mean() for edge in edges)


def refit_maps(kspace: Tensor, measured: Tensor, maps: Tensor, draft: Tensor) -> Tensor:
    """The smooth (coils, H, W) maps through which an (H, W) draft best explains one item's samples."""
    shape = (min(measured.shape[0], _CENTRE), min(measured.shape[1], _CENTRE))

    def central(planes: Tensor) -> Tensor:
        return centre_crop(planes, shape)[:, centre_crop(measured, shape)]

    samples, basis = central(kspace), smooth_basis(draft)
    misfit = (central(to_kspace(maps * draft)) - samples).abs().square().sum(0).mean()
    design = torch.cat([central(to_kspace(part * draft)) for part in basis.split(_FUNCTIONS_AT_ONCE)])
    coefficients = ridge_fit(design, samples, _RIDGE * misfit)
    parts = (torch.tensordot(part, basis, 1) for part in (coefficients.real, coefficients.imag))
    fitted = unit_maps(torch.complex(*parts))
    # The old maps' phase was chosen to leave the image smooth.
    return fitted * torch.exp(-1j * (maps.conj() * fitted).sum(0).angle())

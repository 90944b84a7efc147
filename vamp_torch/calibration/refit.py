"""Coil maps fitted to a draft of the image.

A few central lines cannot tell the maps from the image. A denoiser's idea of an image can.
"""

import torch
from torch import Tensor

from vamp_torch.calibration.coils import unit_maps
from vamp_torch.calibration.smooth import ridge_fit, smooth_basis
from vamp_torch.operators.fft import centre_crop, to_kspace

_CENTRE = 48  # samples a side; smooth maps are fixed by these
_RIDGE = 0.2  # times the old maps' misfit of a sample
_FUNCTIONS_AT_ONCE = 16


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

"""From the scanner's coils to the few whitened virtual coils that are solved for, and back."""

import torch
from torch import Tensor

from vamp_torch.calibration.coils import (
    compression_matrix,
    mix_coils,
    restoring_matrix,
    root_sum_of_squares,
    unit_maps,
    whitening_matrix,
)
from vamp_torch.calibration.espirit import espirit_maps
from vamp_torch.calibration.refit import maps_are_uncertain, refit_maps
from vamp_torch.denoisers import Denoiser
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.solvers import PnPADMMPR, Problem

_DRAFT_SIGMA = 20 / 255
_DRAFT_WEIGHTS = (2, 0.2)  # gamma / gamma_w in each round


class VirtualCoils:
    """The planes' `kspace` and `maps` in at most `count` virtual coils."""

    def __init__(self, planes: PlaneBatch, count: int) -> None:
        self.planes = planes
        whitening = _whitening(planes)
        compression = compression_matrix(mix_coils(whitening, planes.kspace), count)
        self._restoring = restoring_matrix(compression, whitening)
        mixing = compression @ whitening
        self.kspace = mix_coils(mixing, planes.kspace)
        self._reference = self.kspace, planes.mask
        if planes.maps is not None:
            # Where the user's maps are zero, there is no object.
            self.maps = unit_maps(mix_coils(mixing, planes.maps)) * planes.maps.ne(0).any(1, keepdim=True)
            return
        if planes.calibration is not None:
            self._reference = mix_coils(mixing, planes.calibration), planes.calibration.ne(0).any(1)
        self.maps = espirit_maps(*self._reference)

    def refine_maps(self, denoiser: Denoiser, *, real: bool) -> None:
        """Where they are uncertain, fit the maps to drafts that trust the denoiser over the old maps."""
        if self.planes.maps is not None:
            return
        uncertain = torch.tensor([maps_are_uncertain(*item) for item in zip(*self._reference, strict=True)])
        if not uncertain.any():
            return
        kspace, mask, maps = (tensor[uncertain] for tensor in (self.kspace, self.planes.mask, self.maps))
        drafter = PnPADMMPR(
            denoiser, iterations=4, first_sigma=2 * _DRAFT_SIGMA, sigma=_DRAFT_SIGMA, cycle_views=True
        )
        for weight in _DRAFT_WEIGHTS:
            operator = MultiCoil(mask, maps, real=real, cg_steps=3)
            estimated = Problem(kspace, operator)
            variance = (weight / estimated.gamma_of(_DRAFT_SIGMA)).maximum(1 / estimated.gamma_w)
            *_, draft = drafter.iterate(kspace, operator, noise_variance=variance)
            maps = torch.stack(
                [refit_maps(*item) for item in zip(kspace, mask, maps, draft.image, strict=True)]
            )
        self.maps[uncertain] = maps

    def with_measured_samples(self, image: Tensor) -> Tensor:
        """The phase of `image`, and the root sum of squares of its coil images with the samples put back."""
        predicted = mix_coils(self._restoring, to_kspace(self.maps * image[:, None]))
        kspace = torch.where(self.planes.mask[:, None], self.planes.kspace, predicted)
        return torch.polar(root_sum_of_squares(to_image(kspace)), image.angle())


def combine_coils(coil_images: Tensor) -> Tensor:
    """With no maps: the root sum of squares, with the phase of the strongest virtual coil."""
    if coil_images.shape[1] == 1:
        return coil_images[:, 0]
    strongest = mix_coils(compression_matrix(coil_images, 1), coil_images)[:, 0]
    return torch.polar(root_sum_of_squares(coil_images), strongest.angle())


def _whitening(planes: PlaneBatch) -> Tensor:
    """Scaled to keep the coils' mean noise variance, so that a given variance still holds."""
    if planes.noise_covariance is None:
        return torch.eye(planes.kspace.shape[1], device=planes.kspace.device).to(planes.kspace)
    means = planes.noise_covariance.diagonal(dim1=1, dim2=2).real.mean(1)
    relative = planes.noise_covariance / torch.where(means > 0, means, 1)[:, None, None]
    return torch.stack([whitening_matrix(covariance) for covariance in relative]).to(planes.kspace)

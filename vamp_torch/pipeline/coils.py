"""From the scanner's coils to the few whitened virtual coils that are solved for, and back."""

import torch
from torch import Tensor

from vamp_torch.batch import safe_ratio
from vamp_torch.calibration.coils import compression_matrix, mix_coils, restoring_matrix, whitening_matrix
from vamp_torch.calibration.espirit import espirit_maps
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.pipeline.planes import PlaneBatch


class VirtualCoils:
    """The planes' `kspace` and `maps` in at most `count` virtual coils."""

    def __init__(self, planes: PlaneBatch, count: int) -> None:
        self.planes = planes
        whitening = _whitening(planes)
        compression = compression_matrix(mix_coils(whitening, planes.kspace), count)
        self._restoring = restoring_matrix(compression, whitening)
        mixing = compression @ whitening
        self.kspace = mix_coils(mixing, planes.kspace)
        if planes.maps is not None:
            maps = mix_coils(mixing, planes.maps)
            size = _root_sum_of_squares(maps)[:, None]
            self.maps = maps * safe_ratio(torch.ones_like(size), size)
        elif planes.calibration is not None:
            reference = planes.calibration
            self.maps = espirit_maps(mix_coils(mixing, reference), reference.ne(0).any(1))
        else:
            self.maps = espirit_maps(self.kspace, planes.mask)

    def with_measured_samples(self, image: Tensor) -> Tensor:
        """The phase of `image`, and the root sum of squares of its coil images with the samples put back."""
        predicted = mix_coils(self._restoring, to_kspace(self.maps * image[:, None]))
        kspace = torch.where(self.planes.mask[:, None], self.planes.kspace, predicted)
        return torch.polar(_root_sum_of_squares(to_image(kspace)), image.angle())


def combine_coils(coil_images: Tensor) -> Tensor:
    """With no maps: the root sum of squares, with the phase of the strongest virtual coil."""
    if coil_images.shape[1] == 1:
        return coil_images[:, 0]
    strongest = mix_coils(compression_matrix(coil_images, 1), coil_images)[:, 0]
    return torch.polar(_root_sum_of_squares(coil_images), strongest.angle())


def _root_sum_of_squares(coil_images: Tensor) -> Tensor:
    return (coil_images.real.square() + coil_images.imag.square()).sum(1).sqrt()


def _whitening(planes: PlaneBatch) -> Tensor:
    """Scaled to keep the coils' mean noise variance, so that a given variance still holds."""
    if planes.noise_covariance is None:
        return torch.eye(planes.kspace.shape[1], device=planes.kspace.device).to(planes.kspace)
    means = planes.noise_covariance.diagonal(dim1=1, dim2=2).real.mean(1)
    relative = planes.noise_covariance / torch.where(means > 0, means, 1)[:, None, None]
    return torch.stack([whitening_matrix(covariance) for covariance in relative]).to(planes.kspace)

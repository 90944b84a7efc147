"""Fitting smooth maps and a low-resolution image together, in the manner of JSENSE, for any sampling.

ESPIRiT sees only complete patches, and its maps wrap around the field of view. This fit uses every sample
near the centre and does not wrap, which matters off the grid, or for an object that meets the edge.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, per_item
from vamp_torch.calibration.coils import coils_in_use
from vamp_torch.calibration.linalg import solve_positive
from vamp_torch.calibration.smooth import smooth_basis
from vamp_torch.operators import MultiCoil, NonCartesian, Operator
from vamp_torch.operators.fft import to_image
from vamp_torch.operators.krylov import conjugate_gradients
from vamp_torch.operators.multi_coil import combine_views

_STEPS_FROM_ZERO = 10
_MOMENTUM = 0.7
_SHRINKING = 0.4  # of the assumed variance from one round to the next, at most
_SPECTRAL_DECAY = 3


class Schedule(NamedTuple):
    """The variances are of what the model leaves unexplained, summed over the coils."""

    rounds: int
    steps: int  # of conjugate gradients in each round but the first
    first_variance: float  # a high one holds the maps smooth while the image is still aliased
    least_variance: float


class Centre(Protocol):
    """The samples near the centre of k-space, with an energy of one for each pixel of a small image."""

    images: Tensor  # (batch, views, coils, h, w): the samples gridded. Each view has an image of its own
    energy: Tensor  # (batch,), of all views' samples
    count: Tensor  # (batch,), of one view's samples
    coils: Tensor  # (batch,), without those that only pad
    density: Tensor  # about the share of each frequency that the samples pass, in the FFT's order

    def operator(self, maps: Tensor) -> Operator:
        """With all views as its batch."""

    def gram(self, images: Tensor) -> Tensor:
        """(batch, n, n): the products of the samples of (batch, n, views, h, w) images."""


class GridCentre:
    def __init__(self, kspace: Tensor, measured: Tensor) -> None:
        """From (batch, views, coils, h, w) k-space that is zero where not measured."""
        self.images, self.energy, self.count = to_image(kspace), energy(kspace), measured.sum((1, 2))
        self.coils, self._mask = coils_in_use(kspace), measured.repeat_interleave(kspace.shape[1], 0)
        self._sampled = torch.fft.ifftshift(measured, (1, 2))
        self.density = self._sampled.repeat_interleave(kspace.shape[1], 0).float() + 0.1

    def operator(self, maps: Tensor) -> Operator:
        return MultiCoil(self._mask, maps)

    def gram(self, images: Tensor) -> Tensor:
        sampled = self._sampled.flatten(1)
        places = sampled.any(0).nonzero()[:, 0]
        samples = torch.fft.fft2(images, norm="ortho").flatten(3).index_select(3, places)
        samples = samples.mul_(sampled[:, None, None, places]).flatten(2)
        return samples @ samples.mH


class TrajectoryCentre:
    def __init__(self, samples: Tensor, sampling: NonCartesian) -> None:
        """From (batch, coils, shots, samples), times the root of the density weights of `sampling`."""
        self.images, self.energy = sampling.grid(samples)[:, None], energy(samples)
        self.count, self.density = sampling.weights.sum((1, 2)), sampling.weights.new_ones(1, 1, 1)
        self.coils, self._sampling = coils_in_use(self.images), sampling

    def operator(self, maps: Tensor) -> Operator:
        return self._sampling.with_maps(maps.contiguous())

    def gram(self, images: Tensor) -> Tensor:
        return self._sampling.convolve(images[:, :, 0]).flatten(2) @ images.flatten(2).mH


def fit_smooth_maps(centre: Centre, maps: Tensor, schedule: Schedule) -> Iterator[tuple[Tensor, Tensor]]:
    """After each round of alternating least squares: smooth maps of any norm, and the variance they leave."""
    basis, views = smooth_basis(maps).to(maps), centre.images.shape[1]
    gridded = centre.images.transpose(1, 2).flatten(2)
    variance = centre.energy.new_full((len(maps),), schedule.first_variance)
    image, fitted = None, None
    for index in range(schedule.rounds):
        image = fit_images(centre, maps, variance, schedule.steps if index else _STEPS_FROM_ZERO, image)
        design = basis[:, None] * image.unflatten(0, (-1, 1, views))
        gram, targets = centre.gram(design), gridded @ design.flatten(2).mH
        loaded = gram + torch.diag_embed(variance[:, None].expand(-1, len(basis)))
        fitted, previous = solve_positive(loaded, targets.mH).mH, fitted
        ahead = fitted if previous is None else fitted + _MOMENTUM * (fitted - previous)
        maps = torch.tensordot(ahead, basis, 1)
        misfit = (centre.energy + inner(fitted @ gram - 2 * targets, fitted)) / (views * centre.count)
        annealed = schedule.first_variance * _SHRINKING ** (index + 1)
        variance = schedule.least_variance + misfit.nan_to_num(0, 0, 0).clamp(min=annealed)
        yield torch.tensordot(fitted, basis, 1), variance


def fit_images(
    centre: Centre, maps: Tensor, variance: Tensor, steps: int, guess: Tensor | None = None
) -> Tensor:
    """The most probable images under a falling power spectrum, by preconditioned conjugate gradients."""
    views = centre.images.shape[1]
    maps, variance = (each.repeat_interleave(views, 0) for each in (maps, variance / centre.coils))
    operator, backprojection = centre.operator(maps), combine_views(maps, centre.images.flatten(0, 1))
    rows, columns = (
        torch.fft.fftfreq(size, 1 / size, dtype=variance.dtype, device=maps.device)
        for size in maps.shape[-2:]
    )
    spectrum = (1 + rows[:, None].square() + columns.square()) ** (-_SPECTRAL_DECAY / 2)
    penalty = per_item(variance, backprojection) * (spectrum.mean() / spectrum)
    gain = ((centre.density if maps.ndim == 4 else centre.density[:, None]) + penalty).rsqrt()
    ridge = penalty * gain.square()

    def image_of(unknowns: Tensor) -> Tensor:
        return torch.fft.ifft2(gain * unknowns)

    def matrix(unknowns: Tensor) -> Tensor:
        return (gain * torch.fft.fft2(operator.normal(image_of(unknowns)))).addcmul_(ridge, unknowns)

    target = gain * torch.fft.fft2(backprojection)
    start = torch.zeros_like(target) if guess is None else torch.fft.fft2(guess) / gain
    residual = target if guess is None else target - matrix(start)
    return image_of(conjugate_gradients(matrix, start, residual, steps=steps, tolerance=1e-6))

"""The missing samples around a narrow centre of k-space, from the low rank of the coils' patches.

Maps from a few central lines are too coarse, and leave ghosts. The lines beside them tell more, but belong to
no complete patch. As in SAKE (Shin et al., Magn Reson Med 72:959, 2014), folded anatomy only raises the rank.
"""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import energy, per_item, times
from vamp_torch.calibration.centre import USEFUL_SIDE
from vamp_torch.calibration.espirit import LARGEST_KERNEL, eigenvector_maps
from vamp_torch.calibration.linalg import invert_positive
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.fft import centre_crop, shape_within
from vamp_torch.operators.krylov import conjugate_gradients

_PATCH, _ALONG_LINES = 4, 3  # samples a side. The work grows with the square of their product
_WIDEST_GAP = 2 * _PATCH
_ROUNDS, _STEPS = 8, 6
_FIRST_LOADING, _LAST_LOADING = 3e-2, 3e-4  # of the covariance's norm. Weaker components are suppressed
_START_SIDE, _START_STEPS, _START_WEIGHT = 28, 10, 1e-2
_LEAST_POWER = 1e-6


def with_gaps_closed(measured: Tensor) -> Tensor:
    """(batch, H, W) masks with the gaps that can be completed.

    A guess would spoil the maps across a wider one, and beyond the edge of a separate reference.
    """
    side, padding = _WIDEST_GAP + 1, _WIDEST_GAP // 2
    grown = functional.max_pool2d(measured.float(), side, 1, padding)
    return functional.max_pool2d(-grown, side, 1, padding) < 0


def complete_centre(
    kspace: Tensor, measured: Tensor, noise_variance: Tensor, kernel: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """(batch, views, coils, h, w) k-space with its central gaps filled, and its mask.

    Measured samples are kept. They should have an energy of about one for each pixel. `kernel` is
    ESPIRiT's for the narrow centre.
    """
    shape = shape_within(measured, USEFUL_SIDE)
    block, whole, known = centre_crop(with_gaps_closed(measured), shape), kspace.clone(), measured.clone()
    samples = centre_crop(_filled_by_sense(kspace, measured, noise_variance, kernel), shape)
    missing = ~centre_crop(measured, shape)[:, None, None]
    rows, columns = (
        min(size, _PATCH if taps < LARGEST_KERNEL else _ALONG_LINES)
        for size, taps in zip(shape, kernel, strict=True)
    )
    for index in range(_ROUNDS):
        loading = _FIRST_LOADING * (_LAST_LOADING / _FIRST_LOADING) ** (index / (_ROUNDS - 1))
        samples = _with_lower_rank(samples, missing, loading, (rows, columns))
    centre_crop(whole, shape).copy_(samples * block[:, None, None])
    centre_crop(known, shape).copy_(block)
    return whole, known


def _filled_by_sense(
    kspace: Tensor, measured: Tensor, noise_variance: Tensor, kernel: tuple[int, int]
) -> Tensor:
    """A start from the coarse maps. From zeros, a gap as wide as a patch would stay empty."""
    shape = shape_within(measured, _START_SIDE)
    kspace, measured = centre_crop(kspace, shape), centre_crop(measured, shape)
    first, second, weight = eigenvector_maps(kspace, measured, noise_variance, kernel)
    maps, mask = (
        each.repeat_interleave(kspace.shape[1], 0)
        for each in (torch.stack([first, second * weight[:, None]], 1), measured)
    )
    operator = MultiCoil(mask, maps, cg_steps=_START_STEPS)
    backprojection = operator.adjoint(kspace.flatten(0, 1))
    images = operator.linear_stage(
        torch.zeros_like(backprojection), weight.new_full((len(mask),), _START_WEIGHT), backprojection
    )
    return kspace + MultiCoil(~mask, maps)(images).view_as(kspace)


def _with_lower_rank(samples: Tensor, missing: Tensor, loading: float, size: tuple[int, int]) -> Tensor:
    """One round of reweighted least squares, which moves each patch towards the span of the others."""

    def patches_of(values: Tensor) -> Tensor:
        return functional.unfold(values.flatten(0, 1), size).unflatten(0, samples.shape[:2])

    def summed(patches: Tensor) -> Tensor:
        return functional.fold(patches.flatten(0, 1), samples.shape[3:], size).view(samples.shape)

    patches = patches_of(samples)
    # All patches count alike. The faint outer ones hold the edges, by which a ghost differs from a map.
    weights = (torch.view_as_real(patches).square().sum((1, 2, 4)) + _LEAST_POWER).reciprocal()[:, None, None]
    covariance = ((patches * weights) @ patches.mH).sum(1)
    floor = loading * energy(covariance).sqrt() + _LEAST_POWER
    identity = torch.eye(covariance.shape[1], dtype=torch.float32, device=samples.device)
    inverse = times(floor, invert_positive(covariance + per_item(floor, covariance) * identity))
    outside = (inverse @ inverse)[:, None]  # nearly the projector onto the weak components
    diagonal = outside.diagonal(dim1=2, dim2=3).real[..., None] * weights
    gain = missing * summed(diagonal.expand(patches.shape)).rsqrt()

    def gradient(values: Tensor) -> Tensor:
        return gain * summed((outside @ patches_of(values)).mul_(weights))

    start, residual = torch.zeros_like(samples), -gradient(samples)
    return samples + gain * conjugate_gradients(
        lambda step: gradient(gain * step), start, residual, steps=_STEPS, tolerance=1e-6
    )

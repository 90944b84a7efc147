"""Random scans of a batch of patches, over the masks, coils and noise levels that users bring."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.calibration.coils import unit_maps
from vamp_torch.operators import MultiCoil, NonCartesian, Operator, SingleCoil
from vamp_torch.sampling.masks import as_lines
from vamp_torch.simulation.sampling import random_mask, random_trajectory
from vamp_torch.simulation.synthesis import (
    add_noise,
    add_weighted_noise,
    irregular_coil_maps,
    log_uniform,
    smooth_complex_fields,
)
from vamp_torch.solvers.problem import Problem
from vamp_torch.training.carried import Carried

_MULTI_COIL_SHARE = 0.65  # of the complex batches
_FOLDED_SHARE = 0.12  # of those
_OFF_GRID_SHARE = 0.13  # of the complex batches that are not strips
_LANCZOS_STEPS = 5


@dataclass(frozen=True)
class KnownProblem(Carried):
    truth: Tensor  # with two sets where the patches fold
    kspace: Tensor
    operator: Operator
    noise_variance: Tensor
    scale: Tensor

    @classmethod
    def of(
        cls, truth: Tensor, kspace: Tensor, operator: Operator, variance: Tensor, trust: float, gain: float
    ) -> Self:
        """The solver's noise level lies between the true `variance` and, with full `trust`, its estimate.

        Its scale is the estimate times `gain`, since a patch is often dimmer than its slice's brightest spot.
        """
        estimated = Problem(kspace, operator)
        assumed = variance ** (1 - trust) * estimated.noise_variance**trust
        return cls(truth, kspace, operator, assumed, estimated.scale * gain)

    def problem(self) -> Problem:
        return Problem(self.kspace, self.operator, noise_variance=self.noise_variance, scale=self.scale)


def random_problem(rng: Generator, patches: Tensor) -> KnownProblem:
    shape, real = (patches.shape[1], patches.shape[2]), not patches.is_complex()
    several_coils = not real and rng.random() < _MULTI_COIL_SHARE
    truth, maps, snr = patches, None, rng.triangular(14, 42, 52)
    if several_coils:
        coils, snr = int(rng.integers(3, 9)), rng.triangular(8, 24, 46)
        maps = torch.stack([irregular_coil_maps(rng, coils, shape) for _ in patches])
    if not real and max(shape) <= 2 * min(shape) and rng.random() < _OFF_GRID_SHARE:
        kspace, variance, model = _along_a_trajectory(rng, truth, maps, snr)
    else:
        mask = torch.stack([random_mask(rng, shape, several_coils=several_coils) for _ in patches])
        scanner: Operator = SingleCoil(mask, real=real)
        model = scanner
        if maps is not None:
            if rng.random() < _FOLDED_SHARE:
                truth, maps = _folded(rng, patches, maps)
            scanner, model = (
                MultiCoil(mask, maps),
                MultiCoil(as_lines(mask), as_estimated(rng, maps), cg_steps=int(rng.integers(3, 5))),
            )
        clean = scanner(truth)
        kspace, variance = add_noise(rng, clean, scanner.measured(clean), snr)
    model.lanczos_steps = _LANCZOS_STEPS
    trust = rng.uniform(0, 1) if several_coils else min(1, rng.uniform(0, 2))
    return KnownProblem.of(truth, kspace, model, variance, trust, log_uniform(rng, 0.9, 1.6))


def _along_a_trajectory(
    rng: Generator, truth: Tensor, maps: Tensor | None, snr: float
) -> tuple[Tensor, Tensor, Operator]:
    shape = (truth.shape[1], truth.shape[2])
    scanner = NonCartesian(random_trajectory(rng, shape), shape, maps, cg_steps=3)
    model, clean = scanner.with_density_weights(), scanner(truth)
    kspace, variance = add_weighted_noise(
        rng, clean if maps is not None else clean[:, None], model.weights, snr
    )
    return (
        kspace.view_as(clean),
        variance,
        model.with_maps(None if maps is None else as_estimated(rng, maps)),
    )


def as_estimated(rng: Generator, maps: Tensor) -> Tensor:
    errors = smooth_complex_fields(rng, maps.shape[-3], (maps.shape[-2], maps.shape[-1]), 24)
    size = log_uniform(rng, 0.002, 0.03) / maps.shape[-3] ** 0.5
    return unit_maps(maps + size * errors) * maps.norm(dim=-3, keepdim=True)


def _folded(rng: Generator, patches: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
    """Other anatomy wraps in at the ends of the longer side, and needs a second, orthogonal set of maps."""
    axis = -2 if patches.shape[1] > patches.shape[2] else -1
    position = torch.linspace(-1, 1, patches.shape[axis]).abs()
    position = position[:, None] if axis == -2 else position
    reach = rng.uniform(0.1, 0.5)
    weight = ((position - 1 + reach) / 0.1 + 1).clamp(0, 1)
    others = maps.flip(axis)
    overlap = (maps.conj() * others).sum(1, keepdim=True)
    second = unit_maps(others - overlap * maps) * weight
    taper = ((position - 1 + reach) / rng.uniform(0.02, 0.1)).clamp(0, 1)
    wrapped = patches.roll(1, 0).roll(patches.shape[axis] // 3, axis) * taper * rng.uniform(0.3, 1)
    first = patches + wrapped * overlap[:, 0]
    return torch.stack([first, wrapped * np.exp(1j * rng.uniform(0, 7))], 1), torch.stack([maps, second], 1)

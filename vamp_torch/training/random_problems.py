"""Random scans of a batch of patches, over the masks, coils and noise levels that users bring."""

import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.evaluation.synthesis import add_noise, coil_maps, log_uniform
from vamp_torch.operators import MultiCoil, Operator, SingleCoil, line_mask, point_mask
from vamp_torch.operators.fft import radius
from vamp_torch.operators.masks import LinePattern
from vamp_torch.solvers.problem import Problem

_MULTI_COIL_SHARE = 0.2
_LINE_PATTERNS: tuple[LinePattern, ...] = ("variable-density",) * 4 + ("random", "equispaced")


def random_problem(rng: Generator, truth: Tensor) -> Problem:
    shape, real = (truth.shape[1], truth.shape[2]), not truth.is_complex()
    several_coils = not real and rng.random() < _MULTI_COIL_SHARE
    mask = torch.stack([_random_mask(rng, shape, 0.4 if several_coils else 0.15) for _ in truth])
    operator: Operator = SingleCoil(mask, real=real)
    if several_coils:
        operator = MultiCoil(mask, coil_maps(rng, int(rng.integers(2, 9)), shape), cg_steps=3)
    clean = operator.to(truth.device)(truth)
    kspace, variance = add_noise(rng, clean, operator.measured(clean), rng.triangular(15, 42, 52))
    estimated = Problem(kspace, operator)
    # The solver's noise level lies somewhere between the truth and its first estimate.
    trust = rng.uniform(0, 0.5) if several_coils else min(1, rng.uniform(0, 2))
    assumed = variance ** (1 - trust) * estimated.gamma_w**-trust
    # A patch is often dimmer than the brightest spot of its slice, which sets the scale in use.
    return Problem(
        kspace, operator, noise_variance=assumed, scale=estimated.scale * log_uniform(rng, 0.9, 1.5)
    )


def _random_mask(rng: Generator, shape: tuple[int, int], point_share: float) -> Tensor:
    acceleration, seed = 2 ** rng.triangular(0.8, 2, 3.2), int(rng.integers(2**31))
    if rng.random() < point_share:
        fraction = rng.uniform(0.05, 0.16)
        mask, _ = point_mask(
            shape, acceleration, centre_fraction=fraction, decay=rng.uniform(2, 10), seed=seed
        )
        return mask & (radius(shape) < 1) if rng.random() < 0.3 else mask
    along_rows = shape[0] > shape[1] or (shape[0] == shape[1] and rng.random() < 0.5)
    lines = line_mask(
        max(shape),
        acceleration,
        pattern=_LINE_PATTERNS[rng.integers(len(_LINE_PATTERNS))],
        centre_fraction=rng.uniform(0.2, 0.5) / acceleration,
        decay=rng.uniform(1, 4),
        seed=seed,
    )
    if rng.random() < 0.06:  # partial Fourier
        lines[: int(len(lines) * rng.uniform(0.1, 0.35))] = False
    return (lines[:, None] if along_rows else lines).expand(shape)

"""Random masks and trajectories, over the patterns that scanners and studies use."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.operators import line_mask, point_mask
from vamp_torch.operators.fft import radius
from vamp_torch.operators.masks import LinePattern
from vamp_torch.simulation.trajectories import radial, spiral

_PARTIAL_FOURIER_SHARE = 0.1


def random_mask(rng: Generator, shape: tuple[int, int], *, several_coils: bool) -> Tensor:
    """An (H, W) mask. Lines lie across the longer side, so that a strip stands for a whole slice."""
    acceleration = 2 ** rng.triangular(0.8, 2, 3.1)
    kinds = (_drawn_lines, _regular_lines, _lines_with_no_centre, _points, _lattice)
    shares = (0.26, 0.46, 0.02, 0.17, 0.09) if several_coils else (0.76, 0.03, 0.08, 0.13, 0)
    tall = shape[0] > shape[1] or (shape[0] == shape[1] and rng.random() < 0.5)
    wide = (min(shape), max(shape))
    mask = kinds[rng.choice(len(kinds), p=shares)](rng, wide, acceleration).expand(wide).clone()
    if rng.random() < _PARTIAL_FOURIER_SHARE:
        lines = mask if rng.random() < 0.35 else mask.T
        lines[: int(len(lines) * rng.uniform(0.1, 0.38))] = False
    return mask.T if tall else mask


def random_trajectory(rng: Generator, shape: tuple[int, int]) -> Tensor:
    acceleration, turn = 2 ** rng.triangular(0.8, 2.2, 3.5), rng.uniform(0, 2 * np.pi)
    if rng.random() < 0.65:
        return radial(shape, round(max(shape) / acceleration), golden=rng.random() < 0.5, turn=turn)
    return spiral(shape, int(rng.integers(3, 17)), min(acceleration, 5), power=rng.uniform(1, 2.5), turn=turn)


def _drawn_lines(rng: Generator, shape: tuple[int, int], acceleration: float) -> Tensor:
    patterns: tuple[LinePattern, ...] = ("variable-density",) * 5 + ("random",)
    return line_mask(
        shape[1],
        acceleration,
        pattern=patterns[rng.integers(len(patterns))],
        centre_fraction=rng.uniform(0.2, 0.5) / acceleration,
        decay=rng.uniform(1, 4),
        seed=int(rng.integers(2**31)),
    )


def _regular_lines(rng: Generator, shape: tuple[int, int], acceleration: float) -> Tensor:
    step = min(acceleration, 6) if rng.random() < 0.25 else round(min(acceleration, 6))
    lines = torch.arange(shape[1]) - shape[1] // 2
    return ((lines + int(rng.integers(8))) % step < 1) | (lines.abs() <= shape[1] * rng.uniform(0.02, 0.08))


def _lines_with_no_centre(rng: Generator, shape: tuple[int, int], acceleration: float) -> Tensor:
    distance = radius((1, shape[1]))[0]
    chance = (1 + rng.uniform(0, 0.8) * (1 - 2 * distance)) / acceleration**0.5
    return (torch.from_numpy(rng.uniform(size=shape[1])) < chance) | (distance == 0)


def _points(rng: Generator, shape: tuple[int, int], acceleration: float) -> Tensor:
    fraction, decay, seed = rng.uniform(0, 0.16), rng.uniform(2, 10), int(rng.integers(2**31))
    mask, _ = point_mask(shape, 1.2 * acceleration, centre_fraction=fraction, decay=decay, seed=seed)
    return mask & (radius(shape) < 1) if rng.random() < 0.3 else mask


def _lattice(rng: Generator, shape: tuple[int, int], acceleration: float) -> Tensor:
    """Regular in two dimensions, as in CAIPIRINHA."""
    step = round(1.2 * acceleration)
    shifts = torch.arange(shape[0])[:, None] * int(rng.integers(1, step))
    return ((torch.arange(shape[1]) + shifts) % step == 0) | (radius(shape) < rng.uniform(0.07, 0.18))

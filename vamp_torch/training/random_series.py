"""Random scans of a series, over the masks and trajectories that frames take together."""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.operators import MultiCoil, NonCartesian, Operator, Series, SingleCoil, line_mask
from vamp_torch.operators.fft import radius
from vamp_torch.simulation.sampling import random_mask
from vamp_torch.simulation.synthesis import (
    add_noise,
    add_weighted_noise,
    coil_maps,
    irregular_coil_maps,
    log_uniform,
)
from vamp_torch.simulation.trajectories import radial, spiral
from vamp_torch.training.random_problems import KnownProblem, as_estimated


def random_masks(rng: Generator, frames: int, shape: tuple[int, int], *, several_coils: bool) -> Tensor:
    """(frames, H, W), or with one entry along lines, which lie across the longer side."""
    if shape[0] > shape[1]:
        return random_masks(rng, frames, (shape[1], shape[0]), several_coils=several_coils).mT
    kind, lines = rng.random(), torch.arange(shape[1]) - shape[1] // 2
    acceleration = rng.uniform(2.5, min(12, 3 + 1.8 * frames**0.5) * (1 if several_coils else 0.75))
    if kind < 0.3:
        mask = random_mask(rng, shape, several_coils=several_coils).expand(frames, -1, -1)
        return mask[:, :1] if (mask == mask[:, :1]).all() else mask
    if kind < (0.55 if several_coils else 0.35):  # frames take lines in turn
        step = int(np.clip(round(0.8 * acceleration), 2, min(8, max(2, frames))))
        stride = rng.choice([each for each in range(1, step) if np.gcd(each, step) == 1])
        masks = (lines + int(rng.integers(8)) + stride * torch.arange(frames)[:, None]) % step == 0
        return (masks | (lines.abs() < (rng.random() < 0.4) * rng.uniform(1, 8)))[:, None]
    if kind > 0.93:
        chance = (1 - radius(shape) / 1.5) ** rng.uniform(0, 5)
        chance = chance / chance.mean() / (1.3 * acceleration) + (radius(shape) < 0.08)
        return torch.from_numpy(rng.uniform(size=(frames, *shape))) < chance
    how: dict[str, Any] = {
        "centre_fraction": rng.uniform(0.1, 0.45) / acceleration,
        "decay": rng.uniform(0, 4),
    }
    masks = [line_mask(shape[1], acceleration, seed=int(rng.integers(2**31)), **how) for _ in range(frames)]
    return torch.stack(masks)[:, None]


def random_trajectories(rng: Generator, frames: int, shape: tuple[int, int]) -> Tensor:
    if rng.random() < 0.8:
        spokes = max(3, round(max(shape) / rng.uniform(3, 4 + frames)))
        return radial(shape, frames * spokes, turn=rng.uniform(0, 7)).unflatten(0, (frames, spokes))
    how = int(rng.integers(2, 7)), rng.uniform(2, 6)
    return torch.stack([spiral(shape, *how, turn=2.4 * frame) for frame in range(frames)])


def random_series_problem(rng: Generator, truth: Tensor) -> KnownProblem:
    frames, shape = truth.shape[1], (truth.shape[2], truth.shape[3])
    maps, snr, cg_steps = None, rng.triangular(15, 36, 48), int(rng.integers(3, 5))
    if rng.random() < 0.7:
        draw = coil_maps if max(shape) < 2 * min(shape) and rng.random() < 0.4 else irregular_coil_maps
        maps, snr = draw(rng, int(rng.integers(3, 7)), shape)[None], rng.triangular(10, 30, 46)
    estimated = None if maps is None else as_estimated(rng, maps)
    model: Operator
    scanner: Any
    if shape[0] == shape[1] and rng.random() < 0.7:
        scanner = NonCartesian(random_trajectories(rng, frames, shape), shape, maps, cg_steps=3)
        model, clean = scanner.with_density_weights().with_maps(estimated), scanner(truth[0])
        kspace, variance = add_weighted_noise(
            rng, clean.reshape(1, -1, *clean.shape[-2:]), model.weights[:1], snr
        )
        kspace = kspace.view(1, *clean.shape)
    else:
        masks = random_masks(rng, frames, shape, several_coils=maps is not None).clone()
        if frames > 4 and rng.random() < 0.04:  # a frame that broke off
            masks[rng.integers(frames)] &= torch.from_numpy(
                rng.uniform(size=masks.shape[1:]) < rng.choice([0, 0.3])
            )
        scanner = Series(SingleCoil(masks) if maps is None else MultiCoil(masks, maps), frames)
        model = SingleCoil(masks) if estimated is None else MultiCoil(masks, estimated, cg_steps=cg_steps)
        clean = scanner(truth)
        kspace, variance = add_noise(rng, clean, scanner.measured(clean), snr)
    model.lanczos_steps = 4
    trust, gain = 1 - max(0, rng.uniform(-1, 1)), log_uniform(rng, 0.9, 1.5)
    return KnownProblem.of(truth, kspace, Series(model, frames), variance, trust, gain)

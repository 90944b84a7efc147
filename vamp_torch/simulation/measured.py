"""Undersampled scans from fully sampled ones, which keep their measured coils and their noise."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import to_image
from vamp_torch.simulation.patterns import CartesianPattern, Undersampling
from vamp_torch.simulation.scans import SimulatedScan, check_samples, check_snr, noisy_shots, trajectory_for
from vamp_torch.simulation.synthesis import add_noise


def undersample(
    kspace: Tensor,
    *,
    acceleration: float = 4,
    pattern: CartesianPattern | Literal["radial", "spiral"] = "variable-density",
    centre_fraction: float | None = None,
    snr: float = math.inf,
    along_rows: bool = False,
    seed: int = 0,
    series: bool = False,
) -> SimulatedScan:
    """As `simulate`, from (slices, coils, H, W) k-space. The truth is its root sum of squares."""
    check_snr(snr)
    rng, views = np.random.default_rng(seed), to_image(kspace)
    truth, shape = torch.linalg.vector_norm(views, dim=1), (kspace.shape[2], kspace.shape[3])
    if not truth.any():
        raise InputError("The scan holds only zeros. Check the file.")
    if pattern == "radial" or pattern == "spiral":
        points = trajectory_for(truth, pattern, acceleration, centre_fraction, series=series)
        check_samples(kspace.shape[0] * kspace.shape[1] * points.shape[-3] * points.shape[-2])
        operator = NonCartesian(points, shape, torch.ones(1, *shape) + 0j)
        clean = torch.cat([operator(view) for view in views.unbind(1)], 1)
        return replace(noisy_shots(rng, clean, operator, points, truth, snr), has_measured_coils=True)
    sampling = Undersampling(pattern, acceleration, centre_fraction, seed)
    draw = partial(sampling.draw_within, _measured(kspace), along_rows=along_rows)
    if series:
        mask = torch.stack([draw(frame)[0] for frame in range(len(kspace))])[:, None]
        noisy, variance = add_noise(rng, (kspace * mask)[None], mask.expand_as(kspace)[None], snr)
        return SimulatedScan(
            noisy[0], mask, truth, variance.expand(len(truth)), is_series=True, has_measured_coils=True
        )
    mask, probabilities = draw()
    noisy, variance = add_noise(rng, kspace * mask, mask.expand_as(kspace), snr)
    mask = mask[0] if (mask == mask[0]).all() else mask
    return SimulatedScan(noisy, mask, truth, variance, probabilities, has_measured_coils=True)


def _measured(kspace: Tensor) -> Tensor:
    """(H, W): the part of the grid that is zero padding in no slice."""
    filled = kspace.ne(0).any(1)
    filled = filled[filled.flatten(1).any(1)]
    return filled.any(2).all(0)[:, None] & filled.any(1).all(0)

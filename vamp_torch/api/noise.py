"""A noise variance for each plane. The engine takes one for all, so each is solved in its noise's units."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vamp_torch.api.tensors import on_host
from vamp_torch.batch import power_of_two, times
from vamp_torch.engine.images import Images
from vamp_torch.errors import InputError, require
from vamp_torch.sampling.block import Block

_LEAST_DEVIATION = 1e-10  # of the largest sample, which is far below the solvers' own floor
_MOST_SPREAD = 3  # frames share one scale, so their units must not lie far apart


def given_variances(noise_variance: object) -> np.ndarray:
    values = on_host(noise_variance)
    valid = (
        values.size > 0 and values.dtype.kind in "iuf" and bool((np.isfinite(values) & (values >= 0)).all())
    )
    require(valid, "The noise variance", noise_variance, "a number of 0 or more, or one for each slice")
    return values.astype(float)


def for_each_plane(variances: np.ndarray, stack: tuple[int, ...]) -> Tensor:
    """`stack` is the shape of the result's `noise_variance`."""
    if variances.shape not in (stack, stack[-1:]):
        raise InputError(
            f"The noise variance has shape {variances.shape}, but the slices have shape {stack}. "
            "Give one value, or one for each slice."
        )
    return torch.tensor(np.broadcast_to(variances, stack).flatten())


def in_noise_units(block: Block, variances: Tensor) -> tuple[Block, Tensor]:
    """One block, scaled so that each frame's noise variance is 1, and the frames' units."""
    least = (_LEAST_DEVIATION * power_of_two(block.kspace)).clamp(min=torch.finfo(torch.float32).tiny)
    units = variances.to(least.device).sqrt().float().maximum(least)
    usual = units.sort().values[len(units) // 2]
    units = units.clamp(usual / _MOST_SPREAD, usual * _MOST_SPREAD)
    reference = None if block.reference is None else block.reference / units[0].to(block.reference.device)
    return replace(block, kspace=times(1 / units, block.kspace[0])[None], reference=reference), units


def in_users_units(images: Images, units: Tensor, variances: Tensor) -> Images:
    arrays = {name: times(units, array) for name, array in images.arrays.items()}
    return replace(images, arrays=arrays, noise_variance=variances.to(units.device))

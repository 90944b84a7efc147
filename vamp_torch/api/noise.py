"""A noise variance for each plane. The pipeline takes one for all, so each is solved in its noise's units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vamp_torch.api.tensors import on_host
from vamp_torch.batch import power_of_two, times
from vamp_torch.errors import InputError, require
from vamp_torch.pipeline.images import Images
from vamp_torch.pipeline.planes import PlaneBatch

_LEAST_DEVIATION = 1e-10  # of the largest sample, which is far below the solvers' own floor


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
            f"The noise variance has shape {variances.shape}, and the slices {stack}. "
            "Give one value, or one for each slice."
        )
    return torch.tensor(np.broadcast_to(variances, stack).flatten())


def in_noise_units(solve: Callable[[PlaneBatch], Images], planes: PlaneBatch, variances: Tensor) -> Images:
    """`solve` takes the noise variance to be 1."""
    variances = variances.to(planes.kspace.device)
    least = (_LEAST_DEVIATION * power_of_two(planes.kspace)).clamp(min=torch.finfo(torch.float32).tiny)
    unit = variances.sqrt().float().maximum(least)
    reference = None if planes.reference is None else times(1 / unit, planes.reference)
    images = solve(replace(planes, kspace=times(1 / unit, planes.kspace), reference=reference))
    arrays = {name: times(unit, array) for name, array in images.arrays.items()}
    return replace(images, arrays=arrays, noise_variance=variances)

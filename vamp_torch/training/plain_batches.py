"""Batches from an ordinary `DataLoader`, brought to the range and the phases that a solver's images have."""

from collections.abc import Sequence

import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.batch import safe_ratio, times
from vamp_torch.errors import InputError
from vamp_torch.training.patches import with_random_phase
from vamp_torch.training.slices import SMALLEST_SIDE


def as_patches(rng: Generator, batch: object, real_share: float) -> Tensor:
    """(batch, H, W) images that peak between 0.5 and 1. In `real_share` of the calls they are real."""
    images = _images_in(batch)
    peaks = images.abs().flatten(1).amax(1)
    if not peaks.isfinite().all():
        raise InputError("A training image holds NaN or infinite values. Repair it, or leave it out.")
    wanted = torch.from_numpy(rng.uniform(0.5, 1, len(images))).to(peaks)
    images = times(safe_ratio(wanted, peaks), images)
    if rng.random() < real_share:
        return images.abs() if images.is_complex() else images
    # A network that has only met real images fails on a scanner's complex ones.
    return torch.stack([with_random_phase(rng, image.abs(), image.angle(), 1) for image in images])


def _images_in(batch: object) -> Tensor:
    images = batch[0] if isinstance(batch, Sequence) and batch else batch
    if not isinstance(images, Tensor):
        raise InputError(
            f"A batch holds a {type(images).__name__}. Give a tensor, or a tuple that starts with one."
        )
    planes = images[:, 0] if images.ndim == 4 and images.shape[1] == 1 else images
    if planes.ndim != 3 or min(planes.shape[1:]) < SMALLEST_SIDE:
        raise InputError(
            f"A batch has shape {tuple(images.shape)}. Give real or complex images of (batch, H, W) or "
            f"(batch, 1, H, W), with at least {SMALLEST_SIDE} pixels a side."
        )
    return planes.to("cpu", torch.complex64 if planes.is_complex() else torch.float32)

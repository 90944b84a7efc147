"""What a solver may tell a denoiser beside sigma. A denoiser says which of it it takes."""

from typing import NamedTuple

import torch
from torch import Tensor


class Hints(NamedTuple):
    """What a solver knows about the error in a denoiser's input. Tensors have the batch as first axis."""

    dual: Tensor  # the input less the linear stage's image, in the input's units
    weight: Tensor  # the variance of the samples' noise over that of the input's
    step: int  # rises by one with each, and chooses the view of the image
    memory: Tensor | None  # what the denoiser returned at the step before


def no_hints(noisy: Tensor, sigma: Tensor) -> Hints:
    return Hints(torch.zeros_like(noisy), torch.ones_like(sigma), 0, None)


def takes_hints(denoiser: object) -> bool:
    """Whether `denoiser(noisy, sigma, hints)` gives an image and a memory."""
    return getattr(denoiser, "takes_hints", False)


def takes_frames(denoiser: object) -> bool:
    """Whether it denoises (batch, frames, H, W) series, each with one sigma."""
    return getattr(denoiser, "takes_frames", False)

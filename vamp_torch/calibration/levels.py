"""The brightness and the noise level of each item."""

import math

import torch
from torch import Tensor

from vamp_torch.operators.fft import radius

# The true image peaks up to half as high again as the zero-filled one, and denoisers expect at most 1.
_ZERO_FILLED_PEAK = 0.6
_OUTER_SHARE = 0.1


def estimate_scale(zero_filled: Tensor) -> Tensor:
    """The value, in each item's units, that a denoiser should see as 1. It is 1 for an empty item."""
    peak = zero_filled.abs().flatten(1).amax(1)
    return torch.where(peak > 0, peak / _ZERO_FILLED_PEAK, 1)


def estimate_noise_variance(kspace: Tensor, measured: Tensor) -> Tensor:
    """median |y|^2 / ln 2 over the outermost tenth of each item's samples.

    Signal remains there too, so this is an upper bound.
    """
    outside_in = radius((kspace.shape[-2], kspace.shape[-1]), kspace.device).flatten()
    order = outside_in.argsort(descending=True, stable=True)
    measured = measured.flatten(-2)[..., order]
    rank = measured.cumsum(-1)
    outer = measured & (rank <= (_OUTER_SHARE * rank[..., -1:]).ceil())
    magnitudes = torch.where(outer, kspace.flatten(-2)[..., order].abs(), torch.nan)
    return magnitudes.flatten(1).nanmedian(1).values.nan_to_num(0).square() / math.log(2)

"""The brightness and the noise level of each item."""

import math

import torch
from torch import Tensor

from vamp_torch.batch import per_item
from vamp_torch.calibration.coils import coil_power
from vamp_torch.operators.fft import radius

# The true image peaks up to half as high again as the zero-filled one, and denoisers expect at most 1.
_ZERO_FILLED_PEAK = 0.6
OUTER_SHARE = 0.1
_RINGS = 1024  # from the centre of k-space to its edge
_AMPLE_SAMPLES = 2**18
_SHRINKAGE = 0.1
_OUTLIER = 10  # times the median power


def estimate_scale(zero_filled: Tensor) -> Tensor:
    """The value, in each item's units, that a denoiser should see as 1. It is 1 for an empty item."""
    peak = zero_filled.abs().flatten(1).amax(1)
    return torch.where(peak > 0, peak / _ZERO_FILLED_PEAK, 1)


def estimate_noise_variance(kspace: Tensor, measured: Tensor, distances: Tensor | None = None) -> Tensor:
    """median |y|^2 / ln 2 over the outermost tenth of each item's samples.

    Signal remains there too, so this is an upper bound.
    """
    outer = outermost(measured, OUTER_SHARE, distances)
    # A stride keeps a large scan's median quick. It must reach every column.
    stride = 2 * (kspace[0].numel() // _AMPLE_SAMPLES // 2) + 1
    while stride > 1 and math.gcd(stride, kspace.shape[-1]) > 1:
        stride -= 2
    outer, samples = outer.expand(kspace.shape).flatten(1)[:, ::stride], kspace.flatten(1)[:, ::stride]
    return torch.where(outer, samples.abs(), torch.nan).nanmedian(1).values.nan_to_num(0).square() / math.log(
        2
    )


def estimate_noise_covariance(kspace: Tensor, measured: Tensor, distances: Tensor | None = None) -> Tensor:
    """(batch, coils, coils), from the outermost tenth of the samples under a (batch, H, W) mask.

    Signal remains there too, so the estimate is drawn towards the identity, and outliers are left out.
    """
    power, outer = coil_power(kspace), outermost(measured, OUTER_SHARE, distances)
    typical = torch.where(outer, power, torch.nan).flatten(1).nanmedian(1).values
    outer = outer & (power <= _OUTLIER * per_item(typical, power))
    samples = (kspace * outer[:, None]).flatten(2)
    covariance = samples @ samples.mH / per_item(outer.sum((1, 2)).clamp(min=1), samples)
    mean = covariance.diagonal(dim1=1, dim2=2).real.mean(1)
    identity = torch.eye(kspace.shape[1], device=kspace.device)
    return (1 - _SHRINKAGE) * covariance + _SHRINKAGE * per_item(mean, covariance) * identity


def outermost(measured: Tensor, share: float, distances: Tensor | None = None) -> Tensor:
    """The `share` of the samples under (..., H, W) masks that lie furthest out, by default on a grid."""
    if distances is None:
        distances = radius((measured.shape[-2], measured.shape[-1]), measured.device)
    whole = measured.shape
    if measured.ndim == 4 and measured.stride(1) == 0:  # all coils alike
        measured = measured[:, :1]
    # A histogram finds the threshold much sooner than a sort would.
    rings = (distances * _RINGS).long().clamp(max=2 * _RINGS - 1).expand(measured.shape).flatten(-2)
    counts = rings.new_zeros(*rings.shape[:-1], 2 * _RINGS).scatter_add(
        -1, rings, measured.flatten(-2).long()
    )
    outside = counts.flip(-1).cumsum(-1)
    innermost = 2 * _RINGS - 1 - (outside < share * outside[..., -1:]).sum(-1, keepdim=True)
    return (measured & (rings >= innermost).view(measured.shape)).expand(whole)

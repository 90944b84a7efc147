"""The brightness and the noise level of each item."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import per_item, safe_ratio, times
from vamp_torch.calibration.linalg import hermitian_eigenpairs, median_where
from vamp_torch.operators.fft import radius

# The true image peaks up to half as high again as the zero-filled one, and denoisers expect at most 1.
_ZERO_FILLED_PEAK = 0.6
OUTER_SHARE = 0.1
_RINGS = 1024  # from the centre of k-space to its edge
_AMPLE_PLACES = 4096
_RING_WIDTH, _PROFILE_RINGS, _FEWEST_IN_RING, _COILS_FOR_PROFILE = 0.1, 15, 30, 2
_FILTER_DROP, _CLIFF, _NEAREST_EDGE = 8, 100, 0.75
_SHRINKAGE, _MOST_MEAN = 0.3, 3  # the second is over the median
_BANDS, _FEWEST_IN_SECTOR, _DEVIATIONS = 4, 10, 3  # each band of rows or shots has two sectors
_MOST_SIGNAL = 30  # in the outermost samples of a series, over their noise
_OUTLIER = 10  # times the median power


def estimate_scale(zero_filled: Tensor) -> Tensor:
    """The value, in each item's units, that a denoiser should see as 1. It is 1 for an empty item."""
    peak = zero_filled.abs().flatten(1).amax(1)
    return torch.where(peak > 0, peak / _ZERO_FILLED_PEAK, 1)


class OuterSamples(NamedTuple):
    """The outermost tenth of each item's samples, thinned evenly to a few thousand places."""

    values: Tensor  # (batch, coils, places)
    valid: Tensor  # (batch, coils or 1, places), since an item may have fewer
    is_right: Tensor  # likewise: in the second half of its row or shot

    @classmethod
    def of(
        cls, kspace: Tensor, measured: Tensor, distances: Tensor | None = None, echo: Tensor | None = None
    ) -> "OuterSamples":
        """From (batch, H, W) or (batch, coils, H, W) samples, with a mask and distances that broadcast.

        With a (batch, 2) `echo`, they come in the order that they would have if it lay in the middle.
        """
        if distances is None:
            distances = radius((kspace.shape[-2], kspace.shape[-1]), kspace.device)
        if measured.ndim == 4 and measured.stride(1) == 0:  # all coils alike
            measured = measured[:, :1]
        measured = measured & (distances < per_item(_unfiltered_reach(kspace, measured, distances), kspace))
        outer = outermost(measured, OUTER_SHARE, distances).expand(kspace.shape)
        if kspace.ndim < 4:
            kspace, outer = kspace[:, None], outer[:, None]
        elif outer.stride(1) == 0:  # all coils alike
            outer = outer[:, :1]
        counts = outer.flatten(2).cumsum(2)
        size, total = min(counts.shape[2], _AMPLE_PLACES), counts[..., -1:]
        ranks = 1 + torch.arange(size, device=kspace.device) * total.clamp(min=size) // size
        places = torch.searchsorted(counts, ranks).clamp(max=counts.shape[2] - 1)
        (height, width), valid, centred = kspace.shape[-2:], ranks <= total, places
        if echo is not None:
            down, across = echo[:, None, None].unbind(3)
            centred = (places // width - down) % height * width + (places - across) % width
            centred, order = torch.where(valid, centred, height * width).sort(2)
            places = places.gather(2, order)
        values = kspace.flatten(2).gather(2, places.expand(*kspace.shape[:2], -1))
        return cls(values, valid, centred % width >= width // 2)

    def mixed(self, matrix: Tensor) -> "OuterSamples":
        return self._replace(values=matrix.to(self.values) @ self.values)

    def variance(self) -> Tensor:
        """median |y|^2 / ln 2. Signal remains out there too, so this is an upper bound."""
        return median_where(self.valid, self.values.abs()).nan_to_num(0).square() / math.log(2)

    def covariance(self) -> Tensor:
        """(batch, coils, coils). For that signal's sake it is drawn to the identity, without outliers."""
        power, valid = self.values.abs().square().sum(1), self.valid[:, 0]
        valid = valid & (power <= _OUTLIER * median_where(valid, power)[:, None])
        samples = self.values * valid[:, None]
        covariance = samples @ samples.mH / per_item(valid.sum(1).clamp(min=1), samples)
        powers, directions = hermitian_eigenpairs(covariance)
        powers = powers.minimum(self._quietest_sector(directions.mH @ samples, valid))
        # The mean would follow one broken coil, and leave that coil's noise in.
        usual = powers.mean(1).minimum(_MOST_MEAN * median_where(powers.isfinite(), powers))
        powers = powers.lerp(usual[:, None], _SHRINKAGE)
        return (directions * powers[:, None]) @ directions.mH

    def _quietest_sector(self, samples: Tensor, valid: Tensor) -> Tensor:
        """(batch, coils): a bound on the noise, which is even all round k-space, as signal is not."""
        bands = (valid.cumsum(1) - 1).clamp(min=0) * _BANDS // valid.sum(1, keepdim=True).clamp(min=1)
        sectors = torch.arange(2 * _BANDS, device=valid.device)
        members = (((2 * bands + self.is_right[:, 0])[..., None] == sectors) & valid[..., None]).float()
        counts = members.sum(1, keepdim=True)
        bounds = samples.abs().square() @ members / counts * (1 + _DEVIATIONS * counts.rsqrt())
        return torch.where(counts >= _FEWEST_IN_SECTOR, bounds, torch.inf).amin(2)


def _unfiltered_reach(kspace: Tensor, measured: Tensor, distances: Tensor) -> Tensor:
    """How far out each item's samples are whole. Scanners taper or cut the corners of k-space.

    Such a filter shows as a drop that no anatomy gives: a small one after a level stretch of rings, or a
    cliff where the signal is still falling gently.
    """
    samples, chosen, at = (each.expand(kspace.shape) for each in (kspace, measured, distances))
    if kspace.ndim == 4:
        samples, chosen, at = (each[:, :_COILS_FOR_PROFILE] for each in (samples, chosen, at))
    rings = (at / _RING_WIDTH).long().clamp(max=_PROFILE_RINGS - 1).flatten(1, -2)
    magnitudes = samples.detach().abs()
    chosen = (chosen & (magnitudes > 0)).flatten(1, -2)
    logs = torch.where(chosen, 2 * magnitudes.log().flatten(1, -2), 0)
    # Row by row, since a GPU's threads would queue for so few sums.
    counts, sums = (
        each.new_zeros(*rings.shape[:2], _PROFILE_RINGS).scatter_add(2, rings, each).sum(1)
        for each in (chosen.to(logs), logs)
    )
    levels = torch.where(counts >= _FEWEST_IN_RING, sums / counts, torch.nan)
    lowest_beyond = levels.nan_to_num(torch.inf).flip(1).cummin(1).values.flip(1)
    step = levels[:, 1:-1] - levels[:, 2:]
    is_level = (levels[:, :-2] - levels[:, 2:] < math.log(2)) & (step < math.log(1.4))
    drops = is_level & (levels - lowest_beyond > math.log(_FILTER_DROP))[:, 2:]
    is_cliff = (step < math.log(2.5)) & functional.pad(
        levels[:, 2:-2] - levels[:, 4:] > math.log(_CLIFF), (0, 2)
    )
    edges = _RING_WIDTH * torch.arange(3, _PROFILE_RINGS + 1, device=kspace.device)
    is_edge = (drops | is_cliff) & (edges > _NEAREST_EDGE)
    return torch.where(is_edge.any(1), (edges * is_edge).amax(1), torch.inf)


def estimate_noise_variance(kspace: Tensor, measured: Tensor, distances: Tensor | None = None) -> Tensor:
    return OuterSamples.of(kspace, measured, distances).variance()


def estimate_series_noise(kspace: Tensor, measured: Tensor, distances: Tensor) -> Tensor:
    """For (batch, frames, ...). What a sample has in common over the frames is signal, and is taken out."""
    distances = distances.flatten(0, 1) if distances.ndim == kspace.ndim else distances

    def usual_frames(samples: Tensor, chosen: Tensor) -> Tensor:
        chosen = chosen.expand_as(samples).flatten(0, 1)
        each = estimate_noise_variance(samples.flatten(0, 1), chosen, distances).view(samples.shape[:2])
        return median_where(each > 0, each)

    measured = measured[:, :, :1] if measured.ndim == 5 and measured.stride(2) == 0 else measured
    counts = measured.sum(1, keepdim=True, dtype=kspace.real.dtype).clamp(min=1)
    changes = (kspace - kspace.sum(1, keepdim=True) / counts) * (counts / (counts - 1).clamp(min=1)).sqrt()
    bound = usual_frames(kspace, measured).nan_to_num(0)
    # Copies of one frame would seem to have no noise at all.
    return usual_frames(changes, measured & (counts > 1)).fmin(bound).maximum(bound / _MOST_SIGNAL)


def estimate_missing_peak(kspace: Tensor, measured: Tensor) -> Tensor:
    """For k-space on a grid: the variance of white noise that is as strong as the aliasing where that peaks.

    A missing sample is taken to have the power of its measured neighbours, and counts by that power.
    """
    kspace, measured = (each.reshape(len(each), -1, *each.shape[-2:]) for each in (kspace.detach(), measured))
    power, taken = kspace.abs().square().sum(1), measured[:, 0].to(kspace.real)
    sums, counts = (functional.avg_pool2d(each[:, None], 3, 1, 1)[:, 0] for each in (power, taken))
    missing = safe_ratio(sums, counts) * (1 - taken)
    shares = times(safe_ratio(torch.ones_like(missing[:, 0, 0]), missing.sum((1, 2))), missing)
    return (shares * missing).sum((1, 2))


def outermost(measured: Tensor, share: float, distances: Tensor | None = None) -> Tensor:
    """The `share` of the samples under (..., H, W) masks that lie furthest out, by default on a grid."""
    if distances is None:
        distances = radius((measured.shape[-2], measured.shape[-1]), measured.device)
    whole = measured.shape
    if measured.ndim >= 4 and measured.stride(-3) == 0 and distances.shape[-3:-2] in ((), (1,)):
        measured = measured[..., :1, :, :]  # all coils alike
    # A histogram finds the threshold much sooner than a sort would.
    rings = (distances * _RINGS).long().clamp(max=2 * _RINGS - 1).expand(measured.shape).flatten(-2)
    counts = rings.new_zeros(*rings.shape[:-1], 2 * _RINGS).scatter_add(
        -1, rings, measured.flatten(-2).long()
    )
    outside = counts.flip(-1).cumsum(-1)
    innermost = 2 * _RINGS - 1 - (outside < share * outside[..., -1:]).sum(-1, keepdim=True)
    return (measured & (rings >= innermost).view(measured.shape)).expand(whole)

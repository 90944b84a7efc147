"""The coils' shading: the smooth field whose removal makes the histogram of log intensities sharpest.

It follows the method N4, with a penalised spline for the field.
It works on small previews of a volume's slices, in float64 on the host.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

PREVIEW_SIDE = 96
_MOST_SLICES = 24  # that the field is fitted to
_SPANS = (1, 2, 4, 8)  # of the spline along the volume's longest side, level by level
_STEPS = 30  # of each level
_BINS, _BLUR, _WIENER_NOISE = 200, 0.15, 0.01  # the blur of the histogram is a full width at half maximum
_STIFFNESS = 0.1  # of each step's fit, relative to the weight of the data
_BRIGHT, _DARKEST_TISSUE = 0.99, 0.1  # a quantile, and a share of its value
_FADE = 4  # pixels of the preview, over which a gain dies away into the air


def preview_of(magnitudes: Tensor) -> Tensor:
    """Of one plane."""
    shrinking = math.ceil(max(magnitudes.shape) / PREVIEW_SIDE)
    rows, columns = (math.ceil(side / shrinking) for side in magnitudes.shape)
    return functional.adaptive_avg_pool2d(magnitudes[None], (rows, columns))[0].nan_to_num(0, 0).cpu()


class _Spline(NamedTuple):
    """A cubic B-spline along slices, rows and columns."""

    spans: list[float]  # between knots, along each side of the volume. With none it is constant there
    coefficients: Tensor


@dataclass(frozen=True)
class Shading:
    """Of a volume. Its logarithm has a mean of zero over the tissue, so the units stay about the same."""

    tissue: Tensor  # (slices, h, w), in the previews
    splines: list[_Spline]  # whose sum is the logarithm, but for its mean
    mean: float

    def gain(self, index: int, shape: tuple[int, int]) -> Tensor:
        """What one slice is multiplied by. It does not rise above 1 in the air around the body."""
        log_gain = torch.full(shape, self.mean, dtype=torch.float64)
        for spans, coefficients in self.splines:
            slices, rows, columns = map(_basis, (len(self.tissue), *shape), spans)
            log_gain -= _along_axes(coefficients, [slices[index : index + 1], rows, columns])[0]
        body = _body(self.tissue[max(index - 1, 0) : index + 2].any(0))
        body = functional.interpolate(body[None, None], shape, mode="bilinear")[0, 0]
        return torch.where(log_gain > 0, log_gain * body, log_gain).exp()


def estimate_shading(previews: Tensor, extents: Sequence[float]) -> Shading:
    """From magnitudes (slices, h, w), and the lengths of those three sides in any one unit."""
    chosen = slice(None, None, math.ceil(len(previews) / _MOST_SLICES))
    volume = previews[chosen].double()
    threshold = _DARKEST_TISSUE * float(volume.quantile(_BRIGHT) or volume.max())
    tissue = volume > threshold
    if not tissue.any():
        return Shading(previews > threshold, [], 0)
    sides = [extent * (size > 1) for size, extent in zip(previews.shape, extents, strict=True)]
    logs, splines = volume[tissue].log(), []
    corrected = logs
    for most in _SPANS:
        spans = [most * side / (max(sides) or 1) for side in sides]
        slices, rows, columns = map(_basis, previews.shape, spans)
        fit = _Fit([slices[chosen], rows, columns], tissue)
        steps = []
        for _ in range(_STEPS):
            steps.append(fit.coefficients_of(corrected - _sharpened(corrected)))
            corrected = corrected - fit.values_of(steps[-1])
        splines.append(_Spline(spans, torch.stack(steps).sum(0)))
    return Shading(previews > threshold, splines, float((logs - corrected).mean()))


class _Fit:
    """Of a spline to values in the tissue. A penalty on slopes keeps it level where there is none."""

    def __init__(self, bases: list[Tensor], tissue: Tensor) -> None:
        self._bases, self._tissue = bases, tissue
        self._shape = counts = [basis.shape[1] for basis in bases]
        products = [(basis[:, :, None] * basis[:, None]).flatten(1).T for basis in bases]
        normal = _along_axes(tissue.double(), products).reshape([each for each in counts for _ in range(2)])
        normal = normal.permute(0, 2, 4, 1, 3, 5).reshape(math.prod(counts), -1)
        eyes, stiffness = [torch.eye(each, dtype=normal.dtype) for each in counts], _STIFFNESS * normal.max()
        for axis, eye in enumerate(eyes):
            slopes = eye.diff(dim=0)
            penalty = reduce(torch.kron, [*eyes[:axis], slopes.T @ slopes, *eyes[axis + 1 :]])
            normal = normal + stiffness * penalty
        self._factor = torch.linalg.cholesky(normal)

    def coefficients_of(self, values: Tensor) -> Tensor:
        volume = values.new_zeros(self._tissue.shape).masked_scatter(self._tissue, values)
        projected = _along_axes(volume, [basis.T for basis in self._bases])
        return torch.cholesky_solve(projected.reshape(-1, 1), self._factor).reshape(self._shape)

    def values_of(self, coefficients: Tensor) -> Tensor:
        return _along_axes(coefficients, self._bases)[self._tissue]


def _basis(size: int, spans: float) -> Tensor:
    """(size, splines), at the centres of the pixels."""
    if not spans:
        return torch.ones(size, 1, dtype=torch.float64)
    places = (torch.arange(size, dtype=torch.float64) + 0.5) / size * spans
    distances = (places[:, None] - torch.arange(-1, math.ceil(spans) + 2)).abs()
    return ((2 - distances).relu() ** 3 - 4 * (1 - distances).relu() ** 3) / 6


def _along_axes(volume: Tensor, matrices: list[Tensor]) -> Tensor:
    for matrix in matrices:
        volume = torch.tensordot(volume, matrix, ([0], [1]))
    return volume


def _sharpened(logs: Tensor) -> Tensor:
    """The expected true value of each, if the histogram is the true one blurred by the shading."""
    low, width = logs.min(), max(float(logs.max() - logs.min()), _BLUR) / (_BINS - 1)
    places = (logs - low) / width + _BINS // 2  # with room on both sides, since the FFT wraps around
    below, share, size = places.long(), places.frac(), 2 * _BINS
    histogram = below.bincount(1 - share, size) + (below + 1).bincount(share, size)
    frequencies = torch.fft.rfftfreq(size, width, dtype=logs.dtype)
    blur = (-((math.pi * _BLUR * frequencies) ** 2) / (4 * math.log(2))).exp()

    def filtered(values: Tensor, response: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(values) * response, size)

    sharp = filtered(histogram, blur / (blur**2 + _WIENER_NOISE)).relu()
    centres = low + width * (torch.arange(size, dtype=logs.dtype) - _BINS // 2)
    density = filtered(sharp, blur)
    expected = torch.where(density > 1e-6, filtered(sharp * centres, blur) / density, centres)
    return expected[below].lerp(expected[below + 1], share)


def _body(tissue: Tensor) -> Tensor:
    """1 in the tissue and whatever lies between it, falling to 0 just outside."""
    inside = torch.zeros_like(tissue)
    for axis in (0, 1):
        passed = tissue.cumsum(axis)
        inside |= tissue | ((passed > 0) & (passed < tissue.sum(axis, keepdim=True)))
    reach = _FADE // 2
    padded = functional.pad(inside.double()[None], [2 * reach] * 4, "replicate")
    return functional.avg_pool2d(functional.max_pool2d(padded, 2 * reach + 1, 1), 2 * reach + 1, 1)[0]

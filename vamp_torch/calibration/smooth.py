"""Smooth functions on the field of view. Unlike Fourier series, they need not match at opposite edges."""

import functools

import torch
from torch import Tensor

from vamp_torch.batch import per_item
from vamp_torch.calibration.linalg import solve_positive

_ORDERS, _FUNCTIONS = 14, 154
# The cosines span more than the field of view, so that they can have a slope at its edges.
_SPAN = 1.3
_DECAY = 3.5
_LEAST_WEIGHT = 1e-9  # of a blur. Its tails would make denormals, which are ten times slower on Intel's CPUs


def smooth_basis(like: Tensor) -> Tensor:
    """(functions, H, W) cosines, each at its expected amplitude, so that a ridge favours slow ones."""
    return _basis(like.shape[-2:], like.real.dtype, like.device)


@functools.lru_cache(maxsize=8)
def _basis(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    orders = torch.arange(_ORDERS, device=device, dtype=dtype)
    rows, columns = (
        torch.cos(torch.pi * orders[:, None] * (_positions(size, orders) / _SPAN + 0.5)) for size in shape
    )
    frequencies = torch.hypot(orders[:, None], orders).flatten()
    slowest = frequencies.argsort(stable=True)[:_FUNCTIONS]
    amplitudes = (1 + frequencies[slowest].square() / 4) ** (-_DECAY / 2)
    return (amplitudes[:, None] * rows[slowest // _ORDERS])[..., None] * columns[slowest % _ORDERS, None]


def ridge_fit(design: Tensor, targets: Tensor, ridge: Tensor | float) -> Tensor:
    """Each item's c that minimises |c @ design - targets|^2 + ridge |c|^2, with a row for each target."""
    gram = design @ design.mH
    gram.diagonal(dim1=1, dim2=2).add_(ridge if isinstance(ridge, float) else per_item(ridge, gram[:, 0]))
    return solve_positive(gram, design @ targets.mH).mH


def blur(array: Tensor, width: float) -> Tensor:
    """A Gaussian blur of the last two axes, whose deviation is `width` times the field of view."""
    rows, columns = (_blurring(size, width, array.dtype, array.device) for size in array.shape[-2:])
    return rows @ array @ columns.mT


@functools.lru_cache(maxsize=32)
def _blurring(size: int, width: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    at = _positions(size, torch.empty(0, dtype=dtype, device=device).real) / width
    weights = (-(at[:, None] - at).square() / 2).softmax(1)
    return torch.where(weights > _LEAST_WEIGHT, weights, 0).to(dtype)


def inside_border(like: Tensor, width: float) -> Tensor:
    """(H, W) weights that are zero within `width` times the view of its edge, and one from twice that."""
    rows, columns = (
        ((0.5 - _positions(size, like).abs()) / width - 1).clamp(0, 1) for size in like.shape[-2:]
    )
    return rows[:, None] * columns


def _positions(size: int, like: Tensor) -> Tensor:
    return (torch.arange(size, device=like.device, dtype=like.dtype) + 0.5) / size - 0.5

"""Arithmetic between (batch,) scalars and (batch, ...) arrays. Nothing here mixes items."""

from typing import Any

import torch
from torch import Tensor


def as_tensor(array: Any) -> Tensor:
    """Unlike torch's, it leaves a tensor where it is when a default device is set."""
    return array if isinstance(array, Tensor) else torch.as_tensor(array)


def per_item(scalars: Tensor, like: Tensor) -> Tensor:
    """View one scalar per item so that it broadcasts against `like`."""
    return scalars.reshape(-1, *(1,) * (like.ndim - 1))


def times(scalars: Tensor, array: Tensor) -> Tensor:
    return per_item(scalars, array) * array


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re(a^H b) of each item."""
    if a.is_complex():
        a, b = torch.view_as_real(a.resolve_conj()), torch.view_as_real(b.resolve_conj())
    return (a * b).flatten(1).sum(1)


def energy(array: Tensor) -> Tensor:
    return inner(array, array)


def power_of_two(array: Tensor) -> Tensor:
    """A unit near each complex item's largest part. Dividing by it is exact, and keeps squares finite."""
    largest = torch.view_as_real(array.resolve_conj()).abs().flatten(1).amax(1)
    return torch.exp2(torch.frexp(largest).exponent.clamp(-126, 126).float())


def safe_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The ratio, or zero where the denominator is not positive. Its gradient is finite too."""
    usable = denominator > 0
    return torch.where(usable, numerator, 0) / torch.where(usable, denominator, 1)


def random_signs(count: int, like: Tensor) -> Tensor:
    """(count, 1, H, W) probes with +-1 in each real part, the same for every item, call and device."""
    shape = (count, 1, *like.shape[1:])
    generator = torch.Generator().manual_seed(0)
    signs = (2 * torch.randint(2, (*shape, 2), generator=generator, device="cpu") - 1).to(like.real)
    return torch.view_as_complex(signs) if like.is_complex() else signs[..., 0]

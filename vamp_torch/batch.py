"""Arithmetic between (batch,) scalars and (batch, ...) arrays. Nothing here mixes items."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

Integers = TypeVar("Integers", int, Tensor)


def as_tensor(array: Any) -> Tensor:
    """Unlike torch's, it leaves a tensor where it is when a default device is set."""
    return array if isinstance(array, Tensor) else torch.as_tensor(array)


def per_item(scalars: Tensor, like: Tensor) -> Tensor:
    """View one scalar per item so that it broadcasts against `like`."""
    return scalars.reshape(-1, *(1,) * (like.ndim - 1))


def chosen_items(chosen: Tensor) -> list[int]:
    """The indices where a (batch,) tensor is true. This waits for the device."""
    return [item for item, is_chosen in enumerate(chosen.tolist()) if is_chosen]


def repeated(scalars: Tensor, count: int) -> Tensor:
    """Each item's scalar for each of its planes, which are `count` in all."""
    return scalars[:, None].expand(-1, count // len(scalars)).flatten()


def times(scalars: Tensor, array: Tensor) -> Tensor:
    return per_item(scalars, array) * array


def plus_times(base: Tensor, scalars: Tensor, array: Tensor, sign: int = 1) -> Tensor:
    """`base + sign * times(scalars, array)`, in one pass over memory."""
    return torch.addcmul(base, per_item(scalars, array), array, value=sign)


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


def scrambled(index: Integers) -> Integers:
    """A hash to 31 bits. It stands in for a seeded generator, which would tie a solve to the host."""
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B5):
        index = ((index + 0x3C6EF372) * multiplier) & 0x7FFFFFFF
        index = index ^ (index >> 15)
    return index


def random_signs(count: int, like: Tensor) -> Tensor:
    """(count, 1, H, W) probes with +-1 in each real part, the same for every item, call and device."""
    shape = (count, 1, *like.shape[1:])
    bits = scrambled(torch.arange(math.prod(shape), device=like.device)).view(shape)
    real, imaginary = (((bits >> place) & 2).to(like.real.dtype) - 1 for place in (7, 11))
    return torch.complex(real, imaginary) if like.is_complex() else real

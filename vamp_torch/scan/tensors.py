"""Between NumPy arrays and tensors."""

import os

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError, require
from vamp_torch.io.arrays.stored import Stored, in_memory, lent

AnyArray = np.ndarray | Tensor


def on_host(array: object) -> np.ndarray:
    if isinstance(array, Tensor):
        return _widened(array).numpy(force=True)
    if isinstance(array, str | os.PathLike):
        raise InputError("This is a path, not an array. Open it with `vamp_torch.read`.")
    try:
        return np.asarray(array)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError("The input is not one rectangular array. Stack its parts first.") from error


def to_tensor(array: object) -> Tensor:
    """A tensor as it is. An array shares its memory with the tensor where it can."""
    if isinstance(array, Tensor):
        return array
    values = on_host(array)
    require(values.dtype.kind in "biufc", "The type of an array", str(values.dtype), "numbers")
    return torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))


def stored(array: object) -> Stored:
    """As the checks of `io` take it. Of a tensor, only the parts that they ask for go to the host."""
    if not isinstance(array, Tensor):
        return in_memory(on_host(array))
    kind = "c" if array.is_complex() else "b" if array.dtype == torch.bool else "f"
    return Stored(tuple(array.shape), kind, lambda index: lent(on_host(array[index])))


def arranged(tensor: Tensor, names: tuple[str, ...], order: tuple[str, ...]) -> Tensor:
    """A complex tensor with the axes `order`, from one whose axes have these `names`."""
    if stored(tensor).is_pair:
        tensor = torch.complex(tensor[..., 0].float(), tensor[..., 1].float())
    long = [name for name, size in zip(names, tensor.shape, strict=True) if size != 1]
    tensor = tensor.squeeze().permute([long.index(name) for name in order if name in long])
    return tensor[tuple(slice(None) if name in long else None for name in order)]


def finite_samples(values: Tensor, keep: Tensor) -> Tensor:
    """A complex64 copy of `values`, zero outside `keep` and checked inside it."""
    samples = torch.where(keep, values.to(torch.complex64), 0)
    if not torch.stack(torch.view_as_real(samples.detach()).aminmax()).isfinite().all():
        raise InputError(
            "Some samples are NaN, infinite or above 3e38. Correct them, or leave them out with a mask."
        )
    return samples


def _widened(tensor: Tensor) -> Tensor:
    """In a type that NumPy has."""
    if tensor.is_complex():
        return tensor if tensor.dtype == torch.complex128 else tensor.to(torch.complex64)
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor

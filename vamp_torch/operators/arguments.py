"""The tensors that an operator is built from: masks, and those that an optimiser may change."""

import torch
from torch import Tensor, nn

from vamp_torch.batch import as_tensor
from vamp_torch.errors import InputError


def as_mask(mask: Tensor) -> Tensor:
    """As booleans. Counts of averages are taken as sampled, as `reconstruct` takes them."""
    mask = as_tensor(mask)
    if mask.dtype == torch.bool:
        return mask
    if mask.requires_grad:
        raise InputError("A mask gets no gradient. Detach it, or learn it in an `Operator` of your own.")
    has_values = not (mask.is_meta or torch.compiler.is_compiling())
    if has_values and not (mask == mask.real.double().round().abs()).all():
        raise InputError(
            "The mask holds fractions, negative values or NaN. "
            "Give a mask of 0 and 1, or weight the samples in an `Operator` of your own."
        )
    return mask != 0


def from_pairs(array: Tensor, axes: int = 3) -> Tensor:
    """Complex, if it is real with a last axis of 2 after at least `axes` others, as fastMRI's tensors are."""
    if array.is_complex() or array.ndim <= axes or array.shape[-1] != 2:
        return array
    return torch.complex(*array.to(torch.promote_types(array.dtype, torch.float32)).unbind(-1))


def is_learnt(tensor: Tensor) -> bool:
    """Whether an optimiser may change it, so that nothing made from it may be kept."""
    return isinstance(tensor, nn.Parameter) or (tensor.requires_grad and tensor.is_leaf)


def hold(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Keep a parameter as a parameter, and any other tensor as a buffer."""
    # New tables, since a shallow copy of a module shares the old ones.
    module._parameters = {key: each for key, each in module._parameters.items() if key != name}
    module._buffers = {key: each for key, each in module._buffers.items() if key != name}
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)

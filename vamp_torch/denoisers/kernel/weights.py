"""A layer's weights as the kernel reads them: transformed, rounded to int16 and laid out for its loops."""

import functools
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from vamp_torch.denoisers.kernel.library import Weights, checksum

_GROUP = 16
_LARGEST_INT16, _LARGEST_INT32 = 2**15 - 1, 2**31 - 1
_DEPTH_AT_FULL_RANGE = 16
_BALANCING_ROUNDS = 4
# Winograd's G. Each row is multiplied by the gain that the kernel divides its inputs by.
_G = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_G *= np.array([10, 10, 10, 6, 6, 10])[:, None]
# Channels of a group in the order in which the kernel's rounding leaves them.
_ROUNDED_ORDER = [0, 1, 2, 3, 8, 9, 10, 11, 4, 5, 6, 7, 12, 13, 14, 15]


class Kind(IntEnum):
    THREE_BY_THREE = 0
    ONE_BY_ONE = 1
    HALVING = 2
    DOUBLING = 3


_KINDS = {  # by the kernel's rows and columns, the stride, and whether it is transposed
    (3, 3, 1, False): Kind.THREE_BY_THREE,
    (1, 1, 1, False): Kind.ONE_BY_ONE,
    (2, 2, 2, False): Kind.HALVING,
    (2, 2, 2, True): Kind.DOUBLING,
}


def prepared(weight: Tensor, bias: Tensor | None, stride: int, transposed: bool) -> Weights:
    """Weights are known by their values, because torch does not count an edit through `.data` as a change."""
    kind = _KINDS.get((weight.shape[2], weight.shape[3], stride, transposed))
    if kind is None or (bias is not None and bias.shape != (weight.shape[int(transposed)],)):
        raise ValueError(f"The kernel has no layer of {tuple(weight.shape)} with this stride and bias.")
    taps = weight.permute(0, 2, 3, 1)  # as a network with channels last holds them
    slot = _slot(kind, weight.shape, checksum(taps), None if bias is None else checksum(bias))
    if not slot:
        taps = (taps.transpose(0, 3) if transposed else taps).detach().float()
        offsets = np.zeros(len(taps)) if bias is None else bias.detach().float().numpy()
        slot[:] = [_prepare(kind, taps.flatten(1, 2).numpy(), offsets)]
    return slot[0]


@functools.lru_cache(maxsize=128)
def _slot(*_key: object) -> list[Weights]:
    return []


@np.errstate(all="ignore")  # a weight that is not finite shows in the output
def _prepare(kind: Kind, taps: np.ndarray, bias: np.ndarray) -> Weights:
    """`taps` is (outputs, pixels, inputs)."""
    outputs, _, inputs = taps.shape
    balance = _balance(taps)
    taps = _padded(taps / np.where(balance > 0, balance, 1), 0, 2)
    taps = taps.reshape(*taps.shape[:2], -1, _GROUP)[..., _ROUNDED_ORDER].reshape(taps.shape)
    # Matrices of (outputs, products, depth).
    if kind == Kind.THREE_BY_THREE:
        matrices = np.kron(_G, _G).astype(np.float32) @ taps
    else:
        matrices = taps.reshape(len(taps), 1, -1) if kind == Kind.HALVING else taps
    _, products, depth = matrices.shape

    # Inputs and weights share the 31 bits of a sum, and a longer sum leaves fewer for each.
    largest_input = int(_LARGEST_INT16 * min(1, _DEPTH_AT_FULL_RANGE / depth) ** 0.5)
    largest_total = _LARGEST_INT32 / (largest_input + 1) - depth  # less what rounding may add
    sizes = np.abs(matrices)
    units = np.maximum(sizes.sum(2) / largest_total, sizes.max(2) / _LARGEST_INT16)
    units = np.maximum(units, np.finfo(np.float32).tiny)
    values = np.rint(matrices / units[..., None]).astype(np.int16)

    # Two int16 move as one int32.
    pairs = np.ascontiguousarray(values).view(np.int32).reshape(-1, _GROUP, products, depth // 2)
    layouts = (
        _padded(balance, 0),
        pairs.transpose(0, 2, 3, 1),
        units.reshape(-1, _GROUP, products).transpose(0, 2, 1),
        _padded(bias, 0),
    )
    # torch starts an array on a cache line, which NumPy does not.
    arrays = [torch.from_numpy(each).clone(memory_format=torch.contiguous_format) for each in layouts]
    weights = Weights(kind, inputs, outputs, largest_input, *(each.data_ptr() for each in arrays))
    weights.arrays = arrays  # which must live as long as the pointers to them
    return weights


def _balance(taps: np.ndarray) -> np.ndarray:
    """How much each input channel weighs. Rounding weighted inputs keeps small channels that matter."""
    energies = np.square(taps, dtype=np.float64).sum(1)
    tiny, of_inputs = np.finfo(np.float64).tiny, np.ones(energies.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        of_outputs = (energies / (of_inputs + tiny)).mean(1, keepdims=True)
        of_inputs = (energies / (of_outputs + tiny)).mean(0)
    return np.sqrt(of_inputs / (of_inputs.max() + tiny)).astype(np.float32)


def _padded(values: np.ndarray, *axes: int) -> np.ndarray:
    """float32, with zeros up to whole groups of channels along `axes`."""
    widths = [(0, -size % _GROUP if axis in axes else 0) for axis, size in enumerate(values.shape)]
    return np.pad(values.astype(np.float32), widths)

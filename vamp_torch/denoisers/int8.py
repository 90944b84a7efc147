"""Convolutions in 8-bit integers, which an x86 processor does two to four times as fast as float32.

Each image gets its own range at each call, so nothing clips and no image depends on its batch. One whose
range is too wide for 8 bits stays in float32. The work is one torch operator, `vamp_torch::int8_convolution`,
which `torch.compile` and `torch.export` keep whole.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

# AVX2 adds pairs of products in 16 bits, which larger weights would overflow.
_LARGEST_WEIGHT = 63
_LEAST_SCALE = 1e-15
# Of the features' root mean square. Steps of 0.3 cost scans with a very bright spot 1 to 3 dB.
_COARSEST_STEP = 0.16


def int8_convolution(
    features: Tensor, weight: Tensor, bias: Tensor | None, stride: int = 1, transposed: bool = False
) -> Tensor:
    """`conv2d` or `conv_transpose2d` of rounded features and weights. Gradients ignore the rounding.

    The kernel is 3 x 3 and padded, or else as large as the stride.
    """
    if torch.is_grad_enabled() and (features.requires_grad or weight.requires_grad):
        return _StraightThrough.apply(features, weight, bias, stride, transposed)
    return torch.ops.vamp_torch.int8_convolution(features, weight, bias, stride, transposed)


@functools.cache
def has_int8_kernels() -> bool:
    """oneDNN's operators are not a stable interface, so they are tried once against float32."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    # The extremes of both ranges, which would show an overflow.
    steps = torch.arange(16 * 16 * 9, device="cpu").square()
    image = _Bytes((255 * (steps[: 16 * 36] % 5 > 0)).to(torch.uint8).view(1, 16, 6, 6), 0.5, 37)
    weight = (_LARGEST_WEIGHT * (steps % 7 - 1).sign()).to(torch.int8).view(16, 16, 3, 3)
    scales = bias = (1 + steps[:16] % 4).float()
    try:
        found = _by_onednn(image, _packed(weight, 1), scales, bias, 1)
        features = image.scale * (image.values.float() - image.zero_point)
        return torch.allclose(found, _by_floats(features, weight * scales.view(-1, 1, 1, 1), bias, 1))
    except (AttributeError, RuntimeError, TypeError):
        return False


class _Bytes(NamedTuple):
    """Features as scale * (values - zero_point)."""

    values: Tensor
    scale: float
    zero_point: int

    @classmethod
    def of(cls, features: Tensor) -> "_Bytes | None":
        """None for features that 8 bits cannot hold: those around a very bright spot, or NaN."""
        flat = features.permute(0, 2, 3, 1).flatten()
        low, high = min(flat.amin().item(), 0), max(flat.amax().item(), 0)
        scale, mean_square = (high - low) / 253, flat.dot(flat).item() / len(flat)
        if not _LEAST_SCALE < scale < _COARSEST_STEP * math.sqrt(mean_square) < math.inf:
            return None
        zero_point = 1 + round(-low / scale)
        # Casts truncate, and are several times quicker by way of int16.
        shifted = torch.add(features.new_full((), zero_point + 0.5), features, alpha=1 / scale)
        return cls(shifted.to(torch.int16).to(torch.uint8), scale, zero_point)


class _Kernel(NamedTuple):
    original: np.ndarray
    packed: Tensor | None  # for oneDNN
    scales: Tensor  # of each output channel


def _convolve(features: Tensor, weight: Tensor, bias: Tensor | None, stride: int, transposed: bool) -> Tensor:
    kernel, step = _rounded(weight, stride, transposed), 1 if transposed else stride
    if bias is not None and transposed:
        bias = bias.repeat(stride**2)
    sums = []
    for image in features.float().contiguous(memory_format=torch.channels_last).split(1):
        # An exported program may run on a processor that lacks the kernels.
        if kernel.packed is not None and (rounded := _Bytes.of(image)):
            sums.append(_by_onednn(rounded, kernel.packed, kernel.scales, bias, step))
        else:
            sums.append(_by_floats(image, _as_convolution(weight, transposed), bias, step))
    joined = (sums[0] if len(sums) == 1 else torch.cat(sums)).contiguous(memory_format=torch.channels_last)
    if not transposed:
        return joined
    batch, _, rows, columns = joined.shape
    blocks = joined.permute(0, 2, 3, 1).view(batch, rows, columns, stride, -1).transpose(2, 3)
    return blocks.reshape(batch, stride * rows, stride * columns, -1).permute(0, 3, 1, 2)


def _as_convolution(weight: Tensor, transposed: bool) -> Tensor:
    """A transposed kernel becomes one of 1 x 1, whose output channels hold a block of finer pixels."""
    return weight.permute(2, 3, 1, 0).reshape(-1, len(weight), 1, 1) if transposed else weight


def _rounded(weight: Tensor, stride: int, transposed: bool) -> _Kernel:
    """Weights are compared at each call, because torch does not count an edit through `.data` as a change."""
    slot, values = _slot(weight.data_ptr(), weight.shape, stride, transposed), weight.detach().float()
    if slot and np.array_equal((known := slot[0]).original, values.numpy()):
        return known
    rows = _as_convolution(values, transposed)
    scales = (rows.abs().amax((1, 2, 3), keepdim=True) / _LARGEST_WEIGHT).clamp(min=_LEAST_SCALE)
    rows = (rows / scales).round().to(torch.int8)
    packed = _packed(rows, 1 if transposed else stride) if has_int8_kernels() else None
    slot[:] = [known := _Kernel(values.numpy().copy("K"), packed, scales.flatten())]
    return known


@functools.lru_cache(maxsize=128)
def _slot(*_key: object) -> list[_Kernel]:
    return []


def _packed(weight: Tensor, stride: int) -> Tensor:
    """The scales and the zero point need only be of the kind that calls will bring."""
    scales = weight.new_ones(len(weight), dtype=torch.float32)
    return torch.ops.onednn.qconv_prepack(
        weight.contiguous(), scales, 0.5, 1, *_geometry(weight, stride), None
    )


def _by_onednn(image: _Bytes, weight: Tensor, scales: Tensor, bias: Tensor | None, stride: int) -> Tensor:
    zero_points = torch.zeros_like(scales, dtype=torch.int64)
    as_floats: tuple[Any, ...] = (1.0, 0, torch.float32, "none", [], "")
    return torch.ops.onednn.qconv2d_pointwise(
        *image, weight, scales, zero_points, bias, *_geometry(weight, stride), *as_floats
    )


def _by_floats(image: Tensor, weight: Tensor, bias: Tensor | None, stride: int) -> Tensor:
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        return functional.conv2d(image, weight, bias, *_geometry(weight, stride))


def _geometry(weight: Tensor, stride: int) -> tuple[list[int], list[int], list[int], int]:
    """Stride, padding, dilation and groups."""
    return [stride] * 2, [(weight.shape[-1] - 1) // 2] * 2, [1, 1], 1


def _output_like(features: Tensor, weight: Tensor, _: Tensor | None, stride: int, transposed: bool) -> Tensor:
    rows, columns = (size * stride if transposed else size // stride for size in features.shape[2:])
    shape = (features.shape[0], rows, columns, weight.shape[int(transposed)])
    return features.new_empty(shape, dtype=torch.float32).permute(0, 3, 1, 2)


class _StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *arguments: Any) -> Tensor:
        features, weight, _, context.stride, context.transposed = arguments
        dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32
        context.save_for_backward(features.to(dtype), weight.to(dtype))
        return torch.ops.vamp_torch.int8_convolution(*arguments).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        features, weight = context.saved_tensors
        *geometry, groups = _geometry(weight, context.stride)
        wanted = context.needs_input_grad[:3]
        gradients = torch.ops.aten.convolution_backward(
            gradient.to(features.dtype, memory_format=torch.channels_last),
            features,
            weight,
            gradient.shape[1:2],
            *geometry,
            context.transposed,
            [0, 0],
            groups,
            wanted,
        )
        return (
            *(each if is_wanted else None for each, is_wanted in zip(gradients, wanted, strict=True)),
            None,
            None,
        )


# Not `torch.library.custom_op`, whose first call imports the compiler, which takes as long as torch itself.
_LIBRARY = torch.library.Library("vamp_torch", "FRAGMENT")
_LIBRARY.define(
    "int8_convolution(Tensor features, Tensor weight, Tensor? bias, int stride, bool transposed) -> Tensor"
)
_LIBRARY.impl("int8_convolution", _convolve, "CPU")
_LIBRARY.impl("int8_convolution", _output_like, "Meta")

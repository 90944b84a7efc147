"""Convolutions in 8-bit integers, which an x86 processor does two to four times as fast as float32.

Each image gets its own range at each call, so nothing clips and no image depends on its batch. The work is
one torch operator, `vamp_torch::int8_convolution`, which `torch.compile` and `torch.export` keep whole.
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
        return torch.allclose(found, _by_floats(image, weight, scales, bias, 1))
    except (AttributeError, RuntimeError, TypeError):
        return False


class _Bytes(NamedTuple):
    """Features as scale * (values - zero_point)."""

    values: Tensor
    scale: float
    zero_point: int

    @classmethod
    def of(cls, features: Tensor) -> "_Bytes":
        flat = features.permute(0, 2, 3, 1)
        low, high = min(flat.amin().item(), 0), max(flat.amax().item(), 0)
        if not math.isfinite(high - low):  # a diverged image must stay visibly wrong
            return cls(torch.zeros_like(features, dtype=torch.uint8), math.nan, 1)
        scale = max((high - low) / 253, _LEAST_SCALE)
        zero_point = 1 + round(-low / scale)
        # Casts truncate, and are several times quicker by way of int16.
        shifted = torch.add(features.new_full((), zero_point + 0.5), features, alpha=1 / scale)
        return cls(shifted.to(torch.int16).to(torch.uint8), scale, zero_point)


class _Kernel(NamedTuple):
    original: np.ndarray
    weight: Tensor  # packed for oneDNN, where that works
    scales: Tensor  # of each output channel


def _convolve(features: Tensor, weight: Tensor, bias: Tensor | None, stride: int, transposed: bool) -> Tensor:
    kernel, step = _rounded(weight, stride, transposed), 1 if transposed else stride
    if bias is not None and transposed:
        bias = bias.repeat(stride**2)
    # An exported program may run on a processor that lacks the kernels.
    convolve = _by_onednn if kernel.weight.is_mkldnn else _by_floats
    images = features.float().contiguous(memory_format=torch.channels_last).split(1)
    sums = [convolve(_Bytes.of(image), kernel.weight, kernel.scales, bias, step) for image in images]
    joined = (sums[0] if len(sums) == 1 else torch.cat(sums)).contiguous(memory_format=torch.channels_last)
    if not transposed:
        return joined
    # Each pixel's channels hold a block of finer pixels.
    batch, _, rows, columns = joined.shape
    blocks = joined.permute(0, 2, 3, 1).view(batch, rows, columns, stride, -1).transpose(2, 3)
    return blocks.reshape(batch, stride * rows, stride * columns, -1).permute(0, 3, 1, 2)


def _rounded(weight: Tensor, stride: int, transposed: bool) -> _Kernel:
    """Weights are compared at each call, because torch does not count an edit through `.data` as a change."""
    slot, values = _slot(weight.data_ptr(), weight.shape, stride, transposed), weight.detach().float()
    if slot and np.array_equal((known := slot[0]).original, values.numpy()):
        return known
    rows = values.permute(2, 3, 1, 0).reshape(-1, len(values), 1, 1) if transposed else values
    scales = (rows.abs().amax((1, 2, 3), keepdim=True) / _LARGEST_WEIGHT).clamp(min=_LEAST_SCALE)
    rows = (rows / scales).round().to(torch.int8)
    if has_int8_kernels():
        rows = _packed(rows, 1 if transposed else stride)
    slot[:] = [known := _Kernel(values.numpy().copy("K"), rows, scales.flatten())]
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


def _by_floats(image: _Bytes, weight: Tensor, scales: Tensor, bias: Tensor | None, stride: int) -> Tensor:
    features = image.scale * (image.values.float() - image.zero_point)
    with torch.autocast("cpu", enabled=False):
        return functional.conv2d(
            features, weight * scales.view(-1, 1, 1, 1), bias, *_geometry(weight, stride)
        )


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

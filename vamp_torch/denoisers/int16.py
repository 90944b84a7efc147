"""The C kernel as one torch operator, which `torch.compile` and `torch.export` keep whole.

It has no gradient. It writes into its first arguments, so that a residual is added with no further pass.
"""

import torch
from torch import Tensor, nn

from vamp_torch.denoisers.kernel import library
from vamp_torch.denoisers.kernel.weights import prepared


def apply_in_int16(
    layer: nn.Module, features: Tensor, leak: float = 1.0, onto: Tensor | None = None
) -> Tensor:
    """A layer and its leaky ReLU, or else the layer added to `onto` in place.

    The layer is 3 x 3 and padded, 1 x 1, or 2 x 2 with a stride of two. The last may be transposed.
    """
    assert isinstance(layer, (nn.Conv2d, nn.ConvTranspose2d))  # torch 2.6 cannot compile a union
    stride, transposed, adds = layer.stride[0], layer.transposed, onto is not None
    if onto is None:
        rows, columns = (size * stride if transposed else size // stride for size in features.shape[2:])
        onto = _empty(features, layer.out_channels, rows, columns)
    _convolution(onto, features, layer.weight, layer.bias, stride, transposed, leak, adds)
    return onto


def add_in_int16(onto: Tensor, features: Tensor, weight: Tensor) -> None:
    """`onto += conv2d(features, weight)`, for a weight of 1 x 1."""
    _convolution(onto, features, weight, None, adds=True)


def recall_in_int16(
    channels: Tensor, memory: Tensor | None, turns: int, weight: Tensor, bias: Tensor | None
) -> Tensor:
    """The 3 x 3 convolution of `channels` joined with `memory.rot90(turns)`."""
    features = _empty(channels, weight.shape[0], *channels.shape[2:])
    _convolution(features, channels, weight, bias, recalled=memory, turns=turns)
    return features


def remember_in_int16(
    features: Tensor, memory_channels: int, turns: int, weight: Tensor, bias: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A 3 x 3 convolution, whose last channels come apart as `tanh(memory).rot90(-turns)`."""
    rows, columns = features.shape[2:]
    outputs = _empty(features, weight.shape[0] - memory_channels, rows, columns)
    memory = _empty(features, memory_channels, *((columns, rows) if turns % 2 else (rows, columns)))
    _convolution(outputs, features, weight, bias, remembered=memory, turns=turns)
    return outputs, memory


def _empty(like: Tensor, channels: int, rows: int, columns: int) -> Tensor:
    shape = (like.shape[0], channels, rows, columns)
    return torch.empty(shape, dtype=torch.float32, device=like.device, memory_format=torch.channels_last)


def _convolve(
    output: Tensor,
    features: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int = 1,
    transposed: bool = False,
    leak: float = 1.0,
    adds: bool = False,
    recalled: Tensor | None = None,
    remembered: Tensor | None = None,
    turns: int = 0,
) -> None:
    if reason := library.why_no_kernel():  # which only a program that was exported elsewhere can meet
        raise RuntimeError(f'This program cannot run here: {reason}. Or export it with precision="fp32".')
    sources = [_channels_last(features), _channels_last(recalled)]
    targets = [_channels_last(output), _channels_last(remembered)]
    images = [library.image_of(*pair) for pair in zip(sources + targets, (0, turns, 0, turns), strict=True)]
    library.run(library.Call(*images, leak, adds), prepared(weight, bias, stride, transposed))
    for given, written in zip((output, remembered), targets, strict=True):
        if given is not None and written is not None and written is not given:
            given.copy_(written)


def _channels_last(features: Tensor | None) -> Tensor | None:
    return None if features is None else features.float().contiguous(memory_format=torch.channels_last)


# Not `torch.library.custom_op`, whose first call imports the compiler, which takes as long as torch itself.
_OPERATORS = torch.library.Library("vamp_torch", "FRAGMENT")
_OPERATORS.define(
    "int16_convolution(Tensor(a!) output, Tensor features, Tensor weight, Tensor? bias, int stride=1, "
    "bool transposed=False, float leak=1.0, bool adds=False, Tensor? recalled=None, "
    "Tensor(b!)? remembered=None, int turns=0) -> ()"
)
_OPERATORS.impl("int16_convolution", _convolve, "CPU")
_OPERATORS.impl("int16_convolution", lambda *_, **__: None, "Meta")
_convolution = torch.ops.vamp_torch.int16_convolution.default

"""A U-Net that a solver can tell what it knows, and that remembers its own earlier steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import per_item
from vamp_torch.denoisers.channels import from_channels, pad_to_multiple, to_channels
from vamp_torch.denoisers.int8 import int8_convolution
from vamp_torch.denoisers.unet import UNetLayers, split_blurred

_INPUTS, _OUTPUTS = 6, 2  # channels at full resolution
_DUAL_CHANNELS, _TRUST_AND_MEMORY_CHANNELS = slice(8, 16), slice(20, None)  # at half resolution
_USUAL_MEMORY, _LEAST_MEMORY = 40, 8  # channels at half resolution


class Hints(NamedTuple):
    """What a solver knows about the error in a denoiser's input. Tensors have the batch as first axis."""

    dual: Tensor  # the input less the linear stage's image, in the input's units
    weight: Tensor  # the variance of the samples' noise over that of the input's
    turns: int  # quarter turns of the image, 0 to 3: one more than at the step before
    memory: Tensor | None  # what the network returned at the step before


def takes_hints(denoiser: object) -> bool:
    """Whether `denoiser(noisy, sigma, hints)` gives an image and a memory.

    Its class must say so. A user's wrapper may pass attributes on, yet take only two arguments.
    """
    denoiser = getattr(denoiser, "_orig_mod", denoiser)  # torch.compile's wrapper does take the third
    return hasattr(type(denoiser), "takes_hints") and getattr(denoiser, "takes_hints", False)


class RecurrentUNet(UNetLayers):
    """A `UNet` that also takes `Hints`. Without them it is a plain denoiser.

    Each step sees the image turned by a further quarter, so that errors of orientation average out.
    """

    takes_hints = True

    def __init__(
        self, widths: Sequence[int] = (64, 96, 160), depth: int = 1, memory: int = _USUAL_MEMORY
    ) -> None:
        super().__init__(widths, depth, 4 * _INPUTS + memory, 4 * _OUTPUTS + memory)
        self.memory = memory
        self.architecture = {"kind": "recurrent-unet", "widths": list(widths), "depth": depth}
        if memory != _USUAL_MEMORY:  # saved runs are known by their architecture, and must still resume
            self.architecture["memory"] = memory
        with torch.no_grad():
            # White noise comes without hints, so it would leave random weights on them as they are.
            self.head.weight[:, _DUAL_CHANNELS] = self.head.weight[:, _TRUST_AND_MEMORY_CHANNELS] = 0
            # A memory that starts empty would get no gradient.
            self.tail.weight[4 * _OUTPUTS :].normal_(0, 0.5 / (9 * widths[0]) ** 0.5)

    def forward(self, noisy: Tensor, sigma: Tensor, hints: Hints | None = None, *, int8: bool = False) -> Any:
        """The denoised image. With `hints`, a pair of that and the memory for the next step."""
        if hints is None:
            no_hints = Hints(torch.zeros_like(noisy), torch.ones_like(sigma), 0, None)
            return self.forward(noisy, sigma, no_hints, int8=int8)[0]
        sigma = per_item(sigma, noisy)
        image = noisy * (1 / sigma)
        phase, brightness = split_blurred(image.detach() if self.training else image)
        detail, dual = image * phase.conj() - brightness, hints.dual * (phase.conj() / sigma)
        trust = per_item(hints.weight.clamp(1e-4, 1).log() / 4, noisy).expand_as(brightness)
        levels = torch.stack([brightness.asinh(), trust], 1)
        channels = torch.cat([to_channels(detail), to_channels(dual), levels], 1) / 2
        channels = pad_to_multiple(channels, self.multiple).rot90(hints.turns, (2, 3))
        memory = None if hints.memory is None else hints.memory.rot90(hints.turns, (2, 3))
        outputs = self.after_head(self._head(functional.pixel_unshuffle(channels, 2), memory, int8), int8)
        correction = functional.pixel_shuffle(outputs[:, : 4 * _OUTPUTS], 2).rot90(-hints.turns, (2, 3))
        # tanh, in a form that a CPU takes less than half as long for.
        memory = (2 * (2 * outputs[:, 4 * _OUTPUTS :]).sigmoid_()).sub_(1)
        return noisy + sigma * phase * from_channels(correction, noisy), memory.rot90(-hints.turns, (2, 3))

    def _head(self, channels: Tensor, memory: Tensor | None, int8: bool) -> Tensor:
        """In two parts, since the memory may be absent, and bears rounding better than the image does."""
        for_image, for_memory = self.head.weight.split([4 * _INPUTS, self.memory], 1)
        channels = channels.to(for_image.dtype, memory_format=torch.channels_last)
        features = functional.conv2d(channels, for_image, self.head.bias, padding=1)
        if memory is None:
            return features
        if int8:
            return int8_convolution(memory, for_memory, None).add_(features)
        return functional.conv2d(memory, for_memory, padding=1).add_(features)


def memory_for(width: int) -> int:
    """What the first scale has room for beside the inputs. More is much of a narrow network's cost."""
    return min(_USUAL_MEMORY, max(_LEAST_MEMORY, width - 4 * _INPUTS))

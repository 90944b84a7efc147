"""A U-Net that a solver can tell what it knows, and that remembers its own earlier steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import per_item
from vamp_torch.denoisers.channels import from_channels, pad_to_multiple, to_channels
from vamp_torch.denoisers.hints import Hints, no_hints
from vamp_torch.denoisers.int8 import int8_convolution
from vamp_torch.denoisers.unet import UNetLayers, apply_layer, split_blurred

_INPUTS, _OUTPUTS = 6, 2  # channels at full resolution
_DUAL_CHANNELS, _TRUST_AND_MEMORY_CHANNELS = slice(8, 16), slice(20, None)  # at half resolution
_USUAL_MEMORY, _LEAST_MEMORY = 40, 8  # channels at half resolution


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
            return self.forward(noisy, sigma, no_hints(noisy, sigma), int8=int8)[0]
        sigma, turns = per_item(sigma, noisy), hints.step % 4
        image = noisy * (1 / sigma)
        phase, brightness = split_blurred(image.detach() if self.training else image)
        dual = hints.dual * (1 / sigma)
        features = self._features(image, phase, brightness, dual, hints.weight, turns, hints.memory, int8)
        correction, memory = self._outputs(self.between_head_and_tail(features, int8), turns, noisy, int8)
        return noisy + sigma * phase * correction, memory

    def _features(
        self,
        image: Tensor,
        phase: Tensor,
        brightness: Tensor,
        dual: Tensor,
        weight: Tensor,
        turns: int,
        memory: Tensor | None,
        int8: bool,
    ) -> Tensor:
        """What the head makes of an image and a dual in units of sigma."""
        detail, dual = image * phase.conj() - brightness, dual * phase.conj()
        trust = per_item(weight.clamp(1e-4, 1).log() / 4, image).expand_as(brightness)
        levels = torch.stack([brightness.asinh(), trust], 1)
        channels = torch.cat([to_channels(detail), to_channels(dual), levels], 1) / 2
        channels = pad_to_multiple(channels, self.multiple).rot90(turns, (2, 3))
        memory = None if memory is None else memory.rot90(turns, (2, 3))
        return self._head(functional.pixel_unshuffle(channels, 2), memory, int8)

    def _outputs(self, features: Tensor, turns: int, like: Tensor, int8: bool) -> tuple[Tensor, Tensor]:
        """The correction, in units of sigma and without the image's phase, and the memory."""
        outputs = apply_layer(self.tail, features, int8)
        correction = functional.pixel_shuffle(outputs[:, : 4 * _OUTPUTS], 2).rot90(-turns, (2, 3))
        # tanh, in a form that a CPU takes less than half as long for.
        memory = (2 * (2 * outputs[:, 4 * _OUTPUTS :]).sigmoid_()).sub_(1)
        return from_channels(correction, like), memory.rot90(-turns, (2, 3))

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

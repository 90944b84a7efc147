"""A U-Net that a solver can tell what it knows, and that remembers its own earlier steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import per_item
from vamp_torch.denoisers.channels import (
    from_channels,
    pad_to_multiple,
    parts_of,
    to_full_resolution,
    to_half_resolution,
)
from vamp_torch.denoisers.hints import Hints, no_hints
from vamp_torch.denoisers.int16 import recall_in_int16, remember_in_int16
from vamp_torch.denoisers.unet import UNetLayers, level_of, split_blurred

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

    def forward(
        self, noisy: Tensor, sigma: Tensor, hints: Hints | None = None, *, int16: bool = False
    ) -> Any:
        """The denoised image. With `hints`, a pair of that and the memory for the next step."""
        if hints is None:
            return self.forward(noisy, sigma, no_hints(noisy, sigma), int16=int16)[0]
        sigma, turns = per_item(sigma, noisy), hints.step % 4
        image = noisy * (1 / sigma)
        phase, brightness = split_blurred(image.detach() if self.training else image)
        planes = input_planes(image, phase, brightness, hints.dual * (1 / sigma), hints.weight)
        features = self._head(planes, hints.memory, turns, int16)
        outputs, memory = self._tail(self.between_head_and_tail(features, int16), turns, int16)
        return noisy + sigma * phase * from_channels(outputs, noisy), memory

    def _head_weights(self) -> Sequence[Tensor]:
        """For the planes, and for the memory."""
        return self.head.weight.split([4 * _INPUTS, self.memory], 1)

    def _tail_weights(self) -> tuple[Tensor, Tensor | None]:
        """The weight and the bias, with the memory's channels last."""
        return self.tail.weight, self.tail.bias

    def _head(self, planes: Sequence[Tensor], memory: Tensor | None, turns: int, int16: bool) -> Tensor:
        """Features at half resolution, turned."""
        for_planes, for_memory = self._head_weights()
        halved = pad_to_multiple(torch.stack([*planes], 1), self.multiple) * 0.5
        channels = to_half_resolution(halved.rot90(turns, (2, 3))).to(for_planes.dtype)
        if int16:
            weight = for_planes if memory is None else torch.cat([for_planes, for_memory], 1)
            return recall_in_int16(channels, memory, turns, weight, self.head.bias)
        features = functional.conv2d(channels, for_planes, self.head.bias, padding=1)
        if memory is None:
            return features
        return functional.conv2d(memory.rot90(turns, (2, 3)), for_memory, padding=1).add_(features)

    def _tail(self, features: Tensor, turns: int, int16: bool) -> tuple[Tensor, Tensor]:
        """Planes at full resolution and the memory, both turned back. The first two correct the image."""
        weight, bias = self._tail_weights()
        if int16:
            outputs, memory = remember_in_int16(features, self.memory, turns, weight, bias)
        else:
            both = functional.conv2d(features, weight, bias, padding=1)
            outputs, memory = both.split([len(weight) - self.memory, self.memory], 1)
            # tanh, in a form that a CPU takes less than half as long for.
            memory = (2 * (2 * memory).sigmoid_()).sub_(1).rot90(-turns, (2, 3))
        return to_full_resolution(outputs).rot90(-turns, (2, 3)), memory


def input_planes(
    image: Tensor, phase: Tensor, brightness: Tensor, dual: Tensor, weight: Tensor
) -> list[Tensor]:
    """What the network sees of an image and a dual in units of sigma."""
    detail, dual = image * phase.conj() - brightness, dual * phase.conj()
    trust = per_item(weight.clamp(1e-4, 1).log() / 4, image).expand_as(brightness)
    return [*parts_of(detail), *parts_of(dual), level_of(brightness), trust]


def memory_for(width: int) -> int:
    """What the first scale has room for beside the inputs. More is much of a narrow network's cost."""
    return min(_USUAL_MEMORY, max(_LEAST_MEMORY, width - 4 * _INPUTS))

"""A U-Net that a solver can tell what it knows, and that remembers its own earlier steps."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import per_item
from vamp_torch.denoisers.channels import from_channels, pad_to_multiple, to_channels
from vamp_torch.denoisers.unet import UNetLayers, split_blurred

_INPUTS, _OUTPUTS = 6, 2  # channels at full resolution
_DUAL_CHANNELS, _TRUST_AND_MEMORY_CHANNELS = slice(8, 16), slice(20, None)  # at half resolution
_USUAL_MEMORY, _LEAST_MEMORY = 40, 8  # channels at half resolution


class Hints(NamedTuple):
    """What a solver knows about the error in a denoiser's input. Tensors have the batch as first axis."""

    dual: Tensor  # the input less the linear stage's image, in the input's units
    weight: Tensor  # the variance of the samples' noise over that of the input's
    step: int
    memory: Tensor | None  # what the network returned at the step before


class RecurrentUNet(UNetLayers):
    """`UNet` with `recur`, which also takes `Hints`. Without them it is a plain denoiser.

    Each step sees the image turned by a further quarter, so that errors of orientation average out.
    """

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

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        return self.recur(noisy, sigma, Hints(torch.zeros_like(noisy), torch.ones_like(sigma), 0, None))[0]

    def recur(self, noisy: Tensor, sigma: Tensor, hints: Hints) -> tuple[Tensor, Tensor]:
        """The denoised image, and the memory for the next step."""
        sigma = per_item(sigma, noisy)
        image = noisy * (1 / sigma)
        phase, brightness = split_blurred(image.detach() if self.training else image)
        detail, dual = image * phase.conj() - brightness, hints.dual * (phase.conj() / sigma)
        trust = per_item(hints.weight.clamp(1e-4, 1).log() / 4, noisy).expand_as(brightness)
        levels = torch.stack([brightness.asinh(), trust], 1)
        channels = torch.cat([to_channels(detail), to_channels(dual), levels], 1) / 2
        channels = pad_to_multiple(channels, self.multiple).rot90(hints.step, (2, 3))
        channels = functional.pixel_unshuffle(channels, 2)
        if hints.memory is None:
            channels = functional.pad(channels, (0, 0, 0, 0, 0, self.memory))
        else:
            memory = hints.memory.rot90(hints.step, (2, 3))
            channels = torch.cat([channels.to(memory.dtype), memory], 1)
        outputs = self.convolve(channels.to(self.head.weight.dtype, memory_format=torch.channels_last))
        correction = functional.pixel_shuffle(outputs[:, : 4 * _OUTPUTS], 2).rot90(-hints.step, (2, 3))
        memory = outputs[:, 4 * _OUTPUTS :].tanh().rot90(-hints.step, (2, 3))
        return noisy + sigma * phase * from_channels(correction, noisy), memory


def memory_for(width: int) -> int:
    """What the first scale has room for beside the inputs. More is much of a narrow network's cost."""
    return min(_USUAL_MEMORY, max(_LEAST_MEMORY, width - 4 * _INPUTS))

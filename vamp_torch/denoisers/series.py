"""The network that denoises the frames of a series together."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from vamp_torch.batch import per_item, repeated
from vamp_torch.denoisers.channels import from_channels, parts_of
from vamp_torch.denoisers.hints import Hints, no_hints
from vamp_torch.denoisers.int16 import add_in_int16
from vamp_torch.denoisers.low_rank import local_low_rank, low_rank_filter
from vamp_torch.denoisers.recurrent import RecurrentUNet, input_planes
from vamp_torch.denoisers.unet import split_blurred

_CANDIDATES = 2  # filtered series that the network may blend with its own


class SeriesUNet(RecurrentUNet):
    """A `RecurrentUNet` for (batch, frames, H, W), whose frames exchange features with their neighbours.

    It also sees what two low-rank filters make of all frames, and blends those with its own image pixel by
    pixel. So a frame can draw on distant frames where they agree, and stands alone where they do not.
    """

    takes_frames = True

    def __init__(self, widths: Sequence[int] = (64, 96, 160), depth: int = 1) -> None:
        super().__init__(widths, depth)
        self.architecture = {"kind": "series-unet", "widths": list(widths), "depth": depth}
        self.filters_head = nn.Conv2d(4 * 2 * _CANDIDATES, widths[0], 3, padding=1, bias=False)
        self.blend_tail = nn.Conv2d(widths[0], 4 * (2 + _CANDIDATES), 3, padding=1)
        stages = [*widths, *widths[-2::-1]]
        self.exchanges = nn.ModuleList(nn.Conv2d(width, 2 * width, 1, bias=False) for width in stages)
        for layer in (self.filters_head, self.blend_tail, self.exchanges):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(
        self, noisy: Tensor, sigma: Tensor, hints: Hints | None = None, *, int16: bool = False
    ) -> Any:
        """As `RecurrentUNet`'s, with one sigma for each series. (batch, H, W) holds single frames."""
        if hints is None:
            return self.forward(noisy, sigma, no_hints(noisy, sigma), int16=int16)[0]
        frames = noisy.shape[1] if noisy.ndim == 4 else 1
        series, dual = (
            (each * (1 / per_item(sigma, each))).reshape(-1, frames, *noisy.shape[-2:])
            for each in (noisy, hints.dual)
        )
        shift = (7 * hints.step % 16, 11 * hints.step % 16)
        filtered = (
            local_low_rank(series, hints.step),
            low_rank_filter(series, series - dual, 16, shift, 0.05),
        )
        image, turns = series.flatten(0, 1), hints.step % 4
        phase, brightness = split_blurred(image.detach() if self.training else image)
        changes = [(each.flatten(0, 1) - image) * phase.conj() for each in filtered]

        planes = input_planes(
            image, phase, brightness, dual.flatten(0, 1), repeated(hints.weight, len(image))
        )
        planes += [part for change in changes for part in parts_of(change)]
        features = self._head(planes, hints.memory, turns, int16)
        features = self.between_head_and_tail(features, int16, partial(self._exchange, frames, int16))
        outputs, memory = self._tail(features, turns, int16)

        own = from_channels(outputs[:, :2], image)
        correction = own + from_channels(outputs[:, 2:4], image)
        shares = outputs[:, 4:, : image.shape[1], : image.shape[2]].to(image.real.dtype) + 0.25
        for index, change in enumerate(changes):
            correction = correction + shares[:, index] * (change - own)
        return noisy + per_item(sigma, noisy) * (phase * correction).view_as(noisy), memory

    def _head_weights(self) -> Sequence[Tensor]:
        for_planes, for_memory = super()._head_weights()
        return torch.cat([for_planes, self.filters_head.weight], 1), for_memory

    def _tail_weights(self) -> tuple[Tensor, Tensor | None]:
        """The blend's channels go between the correction's and the memory's."""
        weight, bias = (
            torch.cat([own[: -self.memory], blend, own[-self.memory :]])
            for own, blend in zip(self.tail.parameters(), self.blend_tail.parameters(), strict=True)
        )
        return weight, bias

    def _exchange(self, frames: int, int16: bool, stage: int, features: Tensor) -> Tensor:
        """Each frame learns how it differs from the one before and the one after."""
        if frames == 1:
            return features
        steps = features[1:] - features[:-1]
        steps[frames - 1 :: frames].zero_()  # from one series to the next
        layer = cast(nn.Conv2d, self.exchanges[stage])
        for weight, receivers in zip(layer.weight.chunk(2), (slice(None, -1), slice(1, None)), strict=True):
            if int16:
                add_in_int16(features[receivers], steps, weight)
            else:
                features[receivers] += functional.conv2d(steps, weight)
        return features

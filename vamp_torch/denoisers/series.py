"""The network that denoises the frames of a series together."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from vamp_torch.batch import per_item, repeated
from vamp_torch.denoisers.channels import from_channels, pad_to_multiple, to_channels
from vamp_torch.denoisers.hints import Hints, no_hints
from vamp_torch.denoisers.low_rank import local_low_rank, low_rank_filter
from vamp_torch.denoisers.recurrent import RecurrentUNet
from vamp_torch.denoisers.unet import apply_layer, split_blurred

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

    def forward(self, noisy: Tensor, sigma: Tensor, hints: Hints | None = None, *, int8: bool = False) -> Any:
        """As `RecurrentUNet`'s, with one sigma for each series. (batch, H, W) holds single frames."""
        if hints is None:
            return self.forward(noisy, sigma, no_hints(noisy, sigma), int8=int8)[0]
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

        weight = repeated(hints.weight, len(image))
        features = self._features(
            image, phase, brightness, dual.flatten(0, 1), weight, turns, hints.memory, int8
        )
        channels = pad_to_multiple(torch.cat([to_channels(each) for each in changes], 1) / 2, self.multiple)
        channels = functional.pixel_unshuffle(channels.rot90(turns, (2, 3)), 2)
        features = features + self.filters_head(
            channels.to(self.head.weight.dtype, memory_format=torch.channels_last)
        )
        features = self.between_head_and_tail(features, int8, partial(self._exchange, frames, int8))
        own, memory = self._outputs(features, turns, image, int8)

        blend = functional.pixel_shuffle(apply_layer(self.blend_tail, features, int8), 2).rot90(
            -turns, (2, 3)
        )
        correction = own + from_channels(blend[:, :2], image)
        shares = blend[:, 2:, : image.shape[1], : image.shape[2]].to(image.real.dtype) + 0.25
        for index, change in enumerate(changes):
            correction = correction + shares[:, index] * (change - own)
        return noisy + per_item(sigma, noisy) * (phase * correction).view_as(noisy), memory

    def _exchange(self, frames: int, int8: bool, stage: int, features: Tensor) -> Tensor:
        """Each frame learns how it differs from the one before and the one after."""
        if frames == 1:
            return features
        series = features.permute(0, 2, 3, 1).unflatten(0, (-1, frames))
        steps = series.diff(dim=1).flatten(0, 1).permute(0, 3, 1, 2)
        messages = (
            apply_layer(self.exchanges[stage], steps, int8).permute(0, 2, 3, 1).unflatten(0, (-1, frames - 1))
        )
        to_earlier, to_later = messages.chunk(2, -1)
        series[:, :-1] += to_earlier
        series[:, 1:] += to_later
        return series.flatten(0, 1).permute(0, 3, 1, 2)

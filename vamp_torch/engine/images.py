"""What the engine hands to a writer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from vamp_torch.flags import Flag
from vamp_torch.sampling.block import Place, SliceCalibration


@dataclass(frozen=True)
class Images:
    """Named arrays and a report, each with the plane as its first axis."""

    # (planes, h, w): the complex `image`, its magnitudes as `reconstruction`, and perhaps their `error`
    arrays: dict[str, Tensor]
    flags: Tensor  # the bits of `Flag`
    noise_variance: Tensor  # of one sample, as given or first estimated
    alone: Tensor  # whether it is a frame that was to be solved with others, and was not

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        arrays = {name: torch.cat([part.arrays[name] for part in parts]) for name in parts[0].arrays}
        return cls(
            arrays,
            torch.cat([part.flags for part in parts]),
            torch.cat([part.noise_variance for part in parts]),
            torch.cat([part.alone for part in parts]),
        )

    @property
    def image(self) -> Tensor:
        return self.arrays["image"]

    @property
    def diverged(self) -> Tensor:
        return self.flags & Flag.diverged.value > 0

    def apply(self, function: Callable[[Tensor], Tensor]) -> Self:
        arrays = {name: function(array) for name, array in self.arrays.items()}
        return type(self)(arrays, function(self.flags), function(self.noise_variance), function(self.alone))

    def __getitem__(self, planes: slice | list[int]) -> Self:
        return self.apply(lambda array: array[planes])


class Solved(NamedTuple):
    """What became of one block."""

    place: Place
    images: Images
    calibration: SliceCalibration

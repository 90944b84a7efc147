"""What the pipeline hands to a writer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Images:
    """Named arrays and a report, each with the plane as its first axis."""

    arrays: dict[str, Tensor]  # (planes, h, w): the complex `image`, and its magnitudes as `reconstruction`
    diverged: Tensor  # (planes,) bool

    @classmethod
    def of(cls, image: Tensor, diverged: Tensor) -> Self:
        return cls({"image": image, "reconstruction": image.abs()}, diverged)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        arrays = {name: torch.cat([part.arrays[name] for part in parts]) for name in parts[0].arrays}
        return cls(arrays, torch.cat([part.diverged for part in parts]))

    @property
    def image(self) -> Tensor:
        return self.arrays["image"]

    def __getitem__(self, planes: slice | list[int]) -> Self:
        return type(self)({name: array[planes] for name, array in self.arrays.items()}, self.diverged[planes])

    def to(self, device: torch.device | str) -> Self:
        return type(self)(
            {name: array.to(device) for name, array in self.arrays.items()}, self.diverged.to(device)
        )

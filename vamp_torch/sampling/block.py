"""The unit of solving: a slice with its frames. A batch holds blocks of one shape, from any scans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from vamp_torch.calibration.coil_model import CoilModel


@dataclass(eq=False)
class Slice:
    """The unit of calibration. Its first block to be solved leaves the coil model here for any others."""

    needs_maps: bool = False  # even where fully sampled, since they define the phase
    model: CoilModel | None = None
    delays: Tensor | None = None  # of the gradients, in a non-Cartesian scan


@dataclass(frozen=True)
class Block:
    """Every tensor has the batch as its first axis. A plane is one frame of one slice.

    In a non-Cartesian scan H and W count shots and samples, except in the maps.
    """

    image_shape: tuple[int, int]
    slices: tuple[Slice, ...]
    kspace: Tensor  # (batch, frames, coils, H, W)
    mask: Tensor  # (batch, frames, H, W)
    reference: Tensor | None = None  # frames to calibrate from in place of `kspace`, zero where not measured
    maps: Tensor | None = None  # (batch, frames or 1, sets, coils, H, W)
    noise_covariance: Tensor | None = None  # (batch, coils, coils)
    probabilities: Tensor | None = None  # (batch, H, W)
    matrix: tuple[int, int] | None = None
    trajectory: Tensor | None = None  # (batch, frames, H, W, 2)
    reference_trajectory: Tensor | None = None

    @classmethod
    def of(cls, kspace: Tensor, mask: Tensor) -> Self:
        """Single frames of (batch, H, W) or (batch, coils, H, W), under a mask that broadcasts."""
        kspace = kspace if kspace.ndim == 4 else kspace[:, None]
        mask = mask.expand(kspace[:, 0].shape)[:, None]
        return cls(
            (mask.shape[2], mask.shape[3]), tuple(Slice() for _ in mask), (kspace * mask)[:, None], mask
        )

    def __len__(self) -> int:
        return len(self.kspace)

    @property
    def frames(self) -> int:
        return self.kspace.shape[1]

    @property
    def coils(self) -> int:
        return self.kspace.shape[2]

    @property
    def grid(self) -> tuple[int, int]:
        """Of the images that are solved for, before any crop."""
        return self.matrix or (self.mask.shape[2], self.mask.shape[3])

    @property
    def planes(self) -> tuple[Tensor, Tensor]:
        """K-space and mask with the planes as their first axis, slice after slice."""
        return self.kspace.flatten(0, 1), self.mask.flatten(0, 1)

    def per_plane(self, values: Tensor) -> Tensor:
        """Each slice's values for each of its frames. A single slice's are not copied."""
        return values[:, None].expand(-1, self.frames, *values.shape[1:]).flatten(0, 1)

    def by_frame(self) -> Self:
        """Each frame as a block of its own, for slices that are calibrated already."""
        maps = None if self.maps is None else self.maps.expand(-1, self.frames, -1, -1, -1, -1)
        of_frames = {"kspace": self.kspace, "mask": self.mask, "maps": maps, "trajectory": self.trajectory}
        parts: dict[str, Any] = {
            name: each.flatten(0, 1)[:, None] for name, each in of_frames.items() if each is not None
        }
        if self.probabilities is not None:
            parts["probabilities"] = self.per_plane(self.probabilities)
        slices = tuple(each for each in self.slices for _ in range(self.frames))
        return replace(
            self, slices=slices, reference=None, reference_trajectory=None, noise_covariance=None, **parts
        )

    def planes_of(self, items: list[int]) -> list[int]:
        return [item * self.frames + frame for item in items for frame in range(self.frames)]

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def apply(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(value) for name, value in self.tensors().items()})  # type: ignore[arg-type]

    def __getitem__(self, items: slice | list[int]) -> Self:
        chosen = range(len(self))[items] if isinstance(items, slice) else items
        if list(chosen) == list(range(len(self))):
            return self
        return replace(self.apply(lambda tensor: tensor[items]), slices=tuple(self.slices[i] for i in chosen))


def join(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    joined: dict[str, Any] = {
        name: torch.cat([block.tensors()[name] for block in blocks]) for name in blocks[0].tensors()
    }
    return replace(blocks[0], slices=tuple(each for block in blocks for each in block.slices), **joined)

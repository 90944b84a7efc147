"""The unit of solving: a slice with its frames. A batch holds blocks of one shape, from any scans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.devices import pinned

# The tensors that have a value for each frame. The others have one for all.
_OF_FRAMES = ("kspace", "mask", "maps", "trajectory", "noise_variance")
_OF_PREPARED_FRAMES = ("unit", "has_spikes", "reported_variance", "share", "weights")


class Place(NamedTuple):
    """Where a block's frames belong in its scan."""

    slice: int
    planes: list[int]
    shares: list[float]  # of each plane's image. The next or the last window gives the rest


class SliceCalibration(NamedTuple):
    model: CoilModel | None = None  # None for one coil
    delays: Tensor | None = None  # of the gradients, in a non-Cartesian scan

    def to(self, device: torch.device) -> "SliceCalibration":
        model = None if self.model is None else self.model.to(device)
        return SliceCalibration(model, None if self.delays is None else self.delays.to(device))


@dataclass(frozen=True)
class Block:
    """Every tensor has the batch as its first axis. A plane is one frame of one slice.

    In a non-Cartesian scan H and W count shots and samples, except in the maps.
    """

    image_shape: tuple[int, int]
    places: tuple[Place, ...]
    kspace: Tensor  # (batch, frames, coils, H, W)
    mask: Tensor  # (batch, frames, H, W)
    calibrations: tuple[SliceCalibration, ...] = ()  # one for each block, or none yet
    needs_maps: bool = True  # even where fully sampled, since they define the phase
    reference: Tensor | None = None  # frames to calibrate from in place of `kspace`, zero where not measured
    maps: Tensor | None = None  # the user's, (batch, frames or 1, sets, coils, H, W)
    noise_covariance: Tensor | None = None  # (batch, coils, coils)
    noise_variance: Tensor | None = None  # the user's, (batch, frames)
    probabilities: Tensor | None = None  # (batch, H, W)
    matrix: tuple[int, int] | None = None
    trajectory: Tensor | None = None  # (batch, frames, H, W, 2)
    reference_trajectory: Tensor | None = None

    def __len__(self) -> int:
        return len(self.kspace)

    @property
    def frames(self) -> int:
        return self.kspace.shape[1]

    @property
    def coils(self) -> int:
        return self.kspace.shape[2]

    @property
    def shape(self) -> tuple[int, ...]:
        """What decides the memory that one block takes."""
        return (*self.kspace.shape[1:], *self.grid)

    @property
    def has_coils(self) -> bool:
        return self.coils > 1 or self.maps is not None

    @property
    def grid(self) -> tuple[int, int]:
        """Of the images that are solved for, before any crop."""
        return self.matrix or (self.mask.shape[2], self.mask.shape[3])

    @property
    def planes(self) -> tuple[Tensor, Tensor]:
        """K-space and mask with the planes as their first axis, slice after slice."""
        return self.kspace.flatten(0, 1), self.mask.flatten(0, 1)

    @property
    def plane_numbers(self) -> list[int]:
        return [number for place in self.places for number in place.planes]

    @property
    def models(self) -> list[CoilModel]:
        return [each.model for each in self.calibrations if each.model]

    def per_plane(self, values: Tensor) -> Tensor:
        """Each slice's values for each of its frames. A single slice's are not copied."""
        return values[:, None].expand(-1, self.frames, *values.shape[1:]).flatten(0, 1)

    def with_calibrations(self, calibrations: Sequence[SliceCalibration]) -> Self:
        """Without what only calibration needs."""
        return replace(self, calibrations=tuple(calibrations), reference=None, reference_trajectory=None)

    def by_frame(self) -> Self:
        """Each frame as a block of its own, for slices that are calibrated already."""
        parts: dict[str, Any] = {
            name: each.expand(-1, self.frames, *each.shape[2:]).flatten(0, 1)[:, None]
            if name in _OF_FRAMES + _OF_PREPARED_FRAMES
            else self.per_plane(each)
            for name, each in self.tensors().items()
        }
        places = tuple(
            Place(place.slice, [plane], [share])
            for place in self.places
            for plane, share in zip(place.planes, place.shares, strict=True)
        )
        calibrations = tuple(each for each in self.calibrations for _ in range(self.frames))
        return replace(self, places=places, calibrations=calibrations, **parts)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def to(self, device: torch.device) -> Self:
        moved = self._apply(lambda tensor: tensor.to(device, non_blocking=device.type == "cuda"))
        return replace(moved, calibrations=tuple(each.to(device) for each in self.calibrations))

    def __getitem__(self, items: slice | list[int]) -> Self:
        chosen = range(len(self))[items] if isinstance(items, slice) else items
        if list(chosen) == list(range(len(self))):
            return self
        return replace(
            self._apply(lambda tensor: tensor[items]),
            places=tuple(self.places[item] for item in chosen),
            calibrations=tuple(self.calibrations[item] for item in chosen if self.calibrations),
        )

    def _apply(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(value) for name, value in self.tensors().items()})  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class Prepared(Block):
    """Blocks whose samples peak near one, with no spikes and no needless oversampling.

    What it adds has an axis of frames. A given `noise_variance` is in the new units.
    """

    unit: Tensor  # what 1 stands for in the user's units, or 0 in an empty plane
    has_spikes: Tensor
    reported_variance: Tensor  # of one of the scanner's samples, in the user's units
    # Once it is calibrated:
    share: Tensor | None = None  # of k-space that is sampled
    weights: Tensor | None = None  # the density compensation of a non-Cartesian scan

    @property
    def shares(self) -> Tensor:
        assert self.share is not None
        return self.share

    @property
    def has_gaps(self) -> Tensor:
        """(batch,). An empty plane has nothing to alias."""
        return ((self.shares < 1) & (self.unit > 0)).any(1)


def join(blocks: Sequence[Block], device: torch.device | None = None) -> Block:
    """What goes from the host to a CUDA `device` is joined in pinned memory, which the GPU can fetch."""
    pins = device is not None and device.type == "cuda" and blocks[0].kspace.is_cpu
    if len(blocks) == 1 and not pins:
        return blocks[0]
    joined: dict[str, Any] = {}
    for name, first in blocks[0].tensors().items():
        parts, shape = [block.tensors()[name] for block in blocks], (sum(map(len, blocks)), *first.shape[1:])
        if pins and first.is_cpu:
            joined[name] = torch.cat([part.detach() for part in parts], out=pinned(shape, first.dtype))
        else:
            joined[name] = torch.cat(parts)
    places = tuple(each for block in blocks for each in block.places)
    calibrations = tuple(each for block in blocks for each in block.calibrations)
    return replace(blocks[0], places=places, calibrations=calibrations, **joined)

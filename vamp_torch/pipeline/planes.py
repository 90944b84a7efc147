"""The unit of solving: 2-D problems of one shape, which may come from different scans."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.calibration.oversampling import crop_reference, croppable_axes, remove_oversampling
from vamp_torch.operators.fft import crop_image


@dataclass(eq=False)
class Slice:
    """The unit of calibration. Its first plane to be solved leaves the coil model here for the others."""

    needs_maps: bool = False  # even where fully sampled, as when several planes must agree in phase
    model: CoilModel | None = None
    delays: Tensor | None = None  # of the gradients, off the grid


@dataclass(frozen=True)
class PlaneBatch:
    """Every tensor has the plane as its first axis."""

    image_shape: tuple[int, int]
    slices: tuple[Slice, ...]
    kspace: Tensor  # (planes, coils, H, W)
    mask: Tensor  # (planes, H, W)
    reference: Tensor | None = None  # like `kspace`: what to calibrate from instead, zero where not measured
    maps: Tensor | None = None  # (planes, sets, coils, H, W)
    noise_covariance: Tensor | None = None
    probabilities: Tensor | None = None
    # Off the grid, H and W count shots and samples, except in the maps.
    matrix: tuple[int, int] | None = None
    trajectory: Tensor | None = None  # (planes, H, W, 2)
    reference_trajectory: Tensor | None = None

    @classmethod
    def of(cls, kspace: Tensor, mask: Tensor) -> Self:
        """Separate slices of (planes, H, W) or (planes, coils, H, W), under a mask that broadcasts."""
        kspace = kspace if kspace.ndim == 4 else kspace[:, None]
        mask = mask.expand(kspace[:, 0].shape)
        return cls((mask.shape[1], mask.shape[2]), tuple(Slice() for _ in mask), kspace * mask[:, None], mask)

    def __len__(self) -> int:
        return len(self.kspace)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def apply(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(value) for name, value in self.tensors().items()})  # type: ignore[arg-type]

    def __getitem__(self, planes: slice | list[int]) -> Self:
        chosen = range(len(self))[planes] if isinstance(planes, slice) else planes
        if list(chosen) == list(range(len(self))):
            return self
        return replace(
            self.apply(lambda tensor: tensor[planes]), slices=tuple(self.slices[i] for i in chosen)
        )

    def kind(self) -> Hashable:
        """Batches of one kind can be joined without changing any plane's result."""
        shapes = tuple((name, value.shape[1:]) for name, value in self.tensors().items())
        return self.image_shape, shapes, self.matrix or croppable_axes(self.mask, self.image_shape)

    def without_oversampling(self) -> Self:
        kspace, mask = remove_oversampling(self.kspace, self.mask, self.image_shape)
        grid = (kspace.shape[-2], kspace.shape[-1])
        if grid == self.kspace.shape[-2:]:
            return self
        return replace(
            self,
            kspace=kspace,
            mask=mask,
            reference=None if self.reference is None else crop_reference(self.reference, grid),
            maps=None if self.maps is None else crop_image(self.maps, grid),
            probabilities=None if self.probabilities is None else crop_image(self.probabilities, grid),
        )


def join(batches: Sequence[PlaneBatch]) -> PlaneBatch:
    if len(batches) == 1:
        return batches[0]
    joined: dict[str, Any] = {
        name: torch.cat([batch.tensors()[name] for batch in batches]) for name in batches[0].tensors()
    }
    slices = tuple(each for batch in batches for each in batch.slices)
    return replace(batches[0], slices=slices, **joined)

"""The unit of work: 2-D problems of one shape, which may come from different scans."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from vamp_torch.calibration.oversampling import croppable_axes
from vamp_torch.io.scan import Scan

_SAMPLES_PER_READ = 2**21


@dataclass(frozen=True)
class PlaneBatch:
    """Every tensor has the plane as its first axis."""

    image_shape: tuple[int, int]
    kspace: Tensor  # (planes, coils, H, W)
    mask: Tensor  # (planes, H, W)
    calibration: Tensor | None = None
    maps: Tensor | None = None
    noise_covariance: Tensor | None = None
    probabilities: Tensor | None = None

    def __len__(self) -> int:
        return len(self.kspace)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def apply(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(value) for name, value in self.tensors().items()})  # type: ignore[arg-type]

    def __getitem__(self, planes: slice | Tensor) -> Self:
        return self.apply(lambda tensor: tensor[planes])

    def kind(self) -> Hashable:
        """Batches of one kind can be joined without changing any plane's result."""
        shapes = tuple((name, value.shape[1:]) for name, value in self.tensors().items())
        return self.image_shape, shapes, croppable_axes(self.mask, self.image_shape)


def join(batches: Sequence[PlaneBatch]) -> PlaneBatch:
    joined = {name: torch.cat([batch.tensors()[name] for batch in batches]) for name in batches[0].tensors()}
    return PlaneBatch(batches[0].image_shape, **joined)


def read_planes(scan: Scan, maps: np.ndarray | None = None) -> Iterator[PlaneBatch]:
    """The scan's planes one by one, with only a few in memory. `maps` is (1 or planes, coils, H, W)."""
    step = max(1, _SAMPLES_PER_READ // (scan.coils * scan.grid[0] * scan.grid[1]))
    for start in range(0, scan.layout.count, step):
        planes = scan.read(start, min(start + step, scan.layout.count))
        for index in range(len(planes.kspace)):
            yield PlaneBatch(
                scan.layout.image_shape,
                torch.tensor(planes.kspace[index : index + 1]),
                torch.tensor(planes.mask[index : index + 1]),
                calibration=_one(None if planes.calibration is None else planes.calibration[index]),
                maps=_one(None if maps is None else maps[(start + index) % len(maps)]),
                noise_covariance=_one(scan.noise_covariance),
                probabilities=_one(scan.probabilities),
            )


def _one(array: np.ndarray | None) -> Tensor | None:
    return None if array is None else torch.from_numpy(np.array(array[None]))

"""What a reconstruction gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.operators.fft import crop_image
from vamp_torch.pipeline.planes import Slice

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class Result(Generic[Array]):
    """NumPy arrays for NumPy input; otherwise tensors on the input's device."""

    image: Array  # complex, in the input's units: (slices, H, W), or (H, W) for input with no slice axis
    diverged: Array  # per slice: whether the solver diverged, which leaves the zero-filled image
    record: dict[str, Any]  # the settings that decided the image
    flags: Array | None = None  # per slice: the bits of `Flag`
    noise_variance: Array | None = None  # per slice: of one complex sample, as given or estimated
    error: Array | None = None  # with `error_map`: each magnitude's predicted root mean square error
    _find_maps: Callable[[], Array | None] = field(default=lambda: None, repr=False, compare=False)

    @property
    def reconstruction(self) -> Array:
        """The magnitudes."""
        return abs(self.image)

    @cached_property
    def maps(self) -> Array | None:
        """The estimated coil maps, if any: (slices, coils, H, W), or (slices, 2, coils, H, W)."""
        return self._find_maps()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "maps": self.maps, "_find_maps": None}


def stacked_maps(slices: Sequence[Slice], shape: tuple[int, int]) -> Tensor | None:
    """A set that a slice lacks is zero."""
    found = [each.model.scanners_maps() if each.model else None for each in slices]
    known = [maps for maps in found if maps is not None]
    if not known:
        return None
    sets, empty = max(map(len, known)), crop_image(known[0][:0], shape)
    padded = [empty if maps is None else crop_image(maps, shape) for maps in found]
    return torch.stack([functional.pad(maps, (0,) * 7 + (sets - len(maps),)) for maps in padded]).squeeze(1)

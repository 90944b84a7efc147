"""What a reconstruction gives."""

import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from vamp_torch.api.tensors import on_host
from vamp_torch.errors import InputError, require
from vamp_torch.io.outputs import phase_setting
from vamp_torch.io.scan import Layout, Scan
from vamp_torch.io.writers import open_writer
from vamp_torch.operators.fft import crop_image
from vamp_torch.sampling.block import Slice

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
    _layout: Layout | None = field(default=None, repr=False, compare=False)

    @property
    def reconstruction(self) -> Array:
        """The magnitudes."""
        return abs(self.image)

    @cached_property
    def maps(self) -> Array | None:
        """The estimated coil maps, if any, uncropped: (slices, coils, H, W), or (slices, 2, coils, H, W)."""
        return self._find_maps()

    def save(self, path: str | Path, *, phase: bool = False) -> None:
        """Write the image as `recon` does, in the format that the suffix names, with any error map.

        With `phase`, NIfTI, DICOM and MRD also get the phase, in radians. A scan that came from `read` keeps
        its geometry. A file that may hold a scan is never replaced.
        """
        require(isinstance(path, str | Path), "The path", path, "a file's name, such as out.nii.gz")
        if self._layout is None or self.flags is None:
            raise InputError("This `Result` did not come from `reconstruct`, so it has no layout to save.")
        layout = replace(self._layout, identity=uuid.uuid4())
        given = {"image": self.image, "reconstruction": self.reconstruction, "error": self.error}
        arrays = {name: on_host(array) for name, array in given.items() if array is not None}
        if any(each.size != layout.count * math.prod(layout.image_shape) for each in arrays.values()):
            raise InputError("The image no longer has the scan's shape. Save the result as it came.")
        planes = {name: array.reshape(-1, *layout.image_shape) for name, array in arrays.items()}
        settings = self.record | phase_setting(Path(path), phase=phase)
        with open_writer(Path(path), layout, settings, with_error=self.error is not None) as writer:
            for index, flags in enumerate(on_host(self.flags).ravel().tolist()):
                writer.write({name: array[index : index + 1] for name, array in planes.items()}, [flags])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "maps": self.maps, "_find_maps": None}


def stacked_maps(slices: Mapping[int, Slice], scan: Scan) -> Tensor | None:
    """Of each plane, on the grid that `maps=` takes. Missing sets and dropped oversampling are zero."""
    of_slices = {each: each.model.scanners_maps() if each.model else None for each in set(slices.values())}
    found = [of_slices[slices[plane]] for plane in sorted(slices)]
    known = [maps for maps in found if maps is not None]
    if not known:
        return None
    stacked = known[0].new_zeros(len(found), max(map(len, known)), scan.coils, *(scan.matrix or scan.grid))
    for place, maps in zip(stacked, found, strict=True):
        if maps is not None:
            crop_image(place[: len(maps)], (maps.shape[-2], maps.shape[-1])).copy_(maps)
    return stacked.squeeze(1)

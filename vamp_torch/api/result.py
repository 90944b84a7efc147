"""What a reconstruction gives."""

import math
import uuid
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from vamp_torch.api.tensors import on_host
from vamp_torch.errors import InputError, ScanWarning, require
from vamp_torch.io.outputs import phase_setting
from vamp_torch.io.scan import Layout, ScanReader
from vamp_torch.io.writers import open_writer
from vamp_torch.operators.fft import crop_image
from vamp_torch.sampling.block import Slice

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class Result(Generic[Array]):
    """The images that `reconstruct` returns, with their warnings and settings.

    The arrays are NumPy arrays for NumPy input, and otherwise tensors on the input's device. Below, `...`
    stands for the input's slice, frame and echo axes, and is absent for an input with none. H and W come
    last, whatever the order of `axes`.

    Attributes:
        image: The complex image, (..., H, W), in the units of the k-space under an orthonormal FFT. With
            several coils, its magnitude is their root sum of squares, and its phase is relative to the maps.
        diverged: Booleans, (...). They are true where the solver failed and left the zero-filled image.
        record: The settings that determined the image, as JSON values.
        flags: Integers, (...). Each is a bit mask of the warnings in `Flag`.
        noise_variance: The noise variance of one complex k-space sample, (...), as given or estimated.
        error: With `error_map=True`, the predicted root mean square error of each magnitude, (..., H, W), in
            the image's units. Otherwise it is None.
    """

    image: Array
    diverged: Array
    record: dict[str, Any]
    flags: Array | None = None
    noise_variance: Array | None = None
    error: Array | None = None
    _find_maps: Callable[[], Array | None] = field(default=lambda: None, repr=False, compare=False)
    _layout: Layout | None = field(default=None, repr=False, compare=False)
    _phase_warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)

    @property
    def reconstruction(self) -> Array:
        """The magnitude of `image`, (..., H, W), under the name that fastMRI gives it."""
        return abs(self.image)

    @cached_property
    def maps(self) -> Array | None:
        """The estimated coil sensitivity maps, or None if none were estimated.

        They are complex and uncropped, (..., coils, H, W). Where anatomy wraps around there are two sets,
        (..., 2, coils, H, W). They are computed on first use, and `reconstruct` accepts them as `maps`.
        """
        return self._find_maps()

    def save(self, path: str | Path, *, phase: bool = False) -> None:
        """Write the image and any error map to a file, as `vamp-torch recon` does.

        A scan that came from `read` keeps its geometry. The output appears complete or not at all.

        Args:
            path: The output, whose suffix sets the format: .h5, .nii, .nii.gz, .dcm (a folder), .mrd, .cfl,
                .npy or .png.
            phase: Whether NIfTI, DICOM and MRD also get the phase, in radians. HDF5, cfl and NumPy outputs
                are always complex.

        Raises:
            InputError: The suffix is unknown, the phase is asked of a PNG, or the path cannot be written.
                A file that may hold a scan is never replaced.

        Warns:
            ScanWarning: The phase is asked of several coils that were combined without sensitivity maps.
        """
        require(isinstance(path, str | Path), "The path", path, "a file's name, such as out.nii.gz")
        if self._layout is None or self.flags is None:
            raise InputError(
                "This `Result` did not come from `reconstruct`, so it has no layout to save. "
                "Save its arrays yourself."
            )
        layout = replace(self._layout, identity=uuid.uuid4())
        given = {"image": self.image, "reconstruction": self.reconstruction, "error": self.error}
        arrays = {name: on_host(array) for name, array in given.items() if array is not None}
        if any(each.size != layout.count * math.prod(layout.image_shape) for each in arrays.values()):
            raise InputError(
                "The image no longer has the scan's shape. Save the result without reshaping or cropping it."
            )
        planes = {name: array.reshape(-1, *layout.image_shape) for name, array in arrays.items()}
        settings = self.record | phase_setting(Path(path), phase=phase)
        for doubt in self._phase_warnings if phase else ():
            warnings.warn(doubt, ScanWarning, 2)
        with open_writer(Path(path), layout, settings, with_error=self.error is not None) as writer:
            for index, flags in enumerate(on_host(self.flags).ravel().tolist()):
                writer.write({name: array[index : index + 1] for name, array in planes.items()}, [flags])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "maps": self.maps, "_find_maps": None}


def stacked_maps(slices: Mapping[int, Slice], scan: ScanReader) -> Tensor | None:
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

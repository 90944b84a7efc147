"""What a reconstruction gives."""

import math
import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from vamp_torch.api.calibration import Calibration
from vamp_torch.errors import InputError, in_keywords, naming_keywords, require, warn_caller
from vamp_torch.io.outputs import phase_setting
from vamp_torch.io.record import FRAMES_ALONE
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import open_writer
from vamp_torch.scan.tensors import on_host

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
        record: The settings that determined the image, as JSON values. If frames were to be solved jointly
            and were solved one by one, "frames_alone" lists them, as indices into `image.reshape(-1, H, W)`.
        flags: Integers, (...). Each is a bit mask of the warnings in `Flag`.
        noise_variance: The noise variance of one complex k-space sample, (...), as given or estimated.
        error: With `error_map=True`, the predicted root mean square error of each magnitude, (..., H, W), in
            the image's units. Otherwise it is None.
        calibration: What was estimated of the coils, or given. It serves other scans of the same slices.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> mask = line_mask(32, 2)
        >>> result = vamp_torch.reconstruct(SingleCoil(mask)(truth), mask, preset="fast")
        >>> result.image.shape, result.flags.tolist()
        (torch.Size([1, 32, 32]), [0])
        >>> result.save("image.nii.gz")
    """

    image: Array
    diverged: Array
    record: dict[str, Any]
    flags: Array
    noise_variance: Array
    error: Array | None
    calibration: Calibration = field(repr=False, compare=False)
    _layout: Layout = field(repr=False, compare=False)
    _warnings: tuple[str, ...] = field(repr=False, compare=False)
    _phase_warnings: tuple[str, ...] = field(repr=False, compare=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The signs that the scan was misread, which `save` stores beside the flags."""
        return tuple(map(in_keywords, self._warnings))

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
        return self.calibration._maps_of_planes(self._layout.slice_of_plane(), tuple(self.flags.shape))

    @naming_keywords()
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
        layout = replace(self._layout, identity=uuid.uuid4())
        given = {"image": self.image, "reconstruction": self.reconstruction, "error": self.error}
        arrays = {name: on_host(array) for name, array in given.items() if array is not None}
        if any(each.size != layout.count * math.prod(layout.image_shape) for each in arrays.values()):
            raise InputError(
                "The image no longer has the scan's shape. Save the result without reshaping or cropping it."
            )
        planes = {name: array.reshape(-1, *layout.image_shape) for name, array in arrays.items()}
        settings: dict[str, Any] = self.record | phase_setting(Path(path), phase=phase)
        alone = set(settings.pop(FRAMES_ALONE, ()))
        about_phase: tuple[str, ...] = self._phase_warnings if phase else ()
        for message in about_phase:
            warn_caller(message)
        stored = (*self._warnings, *about_phase)
        with open_writer(
            Path(path), layout, settings, with_error="error" in arrays, warnings=stored
        ) as writer:
            for index, flags in enumerate(on_host(self.flags).ravel().tolist()):
                plane = {name: array[index : index + 1] for name, array in planes.items()}
                writer.write(plane, [flags], [index in alone])

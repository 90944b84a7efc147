"""`read`: any file as arrays."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from vamp_torch.api.masks import given_mask, under_mask
from vamp_torch.api.tensors import on_host
from vamp_torch.devices import free_memory
from vamp_torch.engine.memory import require_memory
from vamp_torch.errors import InputError, ScanWarning, require
from vamp_torch.flags import flags_of_planes
from vamp_torch.io.arrays.masks import measured
from vamp_torch.io.arrays.planes import finite_samples
from vamp_torch.io.guards import NotKspaceError, blaming
from vamp_torch.io.outputs import is_output, read_error, read_reconstruction, stored_record
from vamp_torch.io.paths import source_files
from vamp_torch.io.scan import Planes, ScanReader
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.truths import read_images


class _Origin(NamedTuple):
    """What a file held before any edit."""

    scan: ScanReader
    mask: np.ndarray
    zeros: np.ndarray  # samples that were measured, and are zero in every coil


@dataclass(kw_only=True)
class Contents:
    """The arrays that `read` returns: a file's k-space, or else its images.

    The first axis counts planes. A plane is one frame or echo of one slice. Pass the whole object to
    `reconstruct` to keep the file's crop, geometry and noise scan. To undersample it first, change the mask
    or set samples to zero. Whatever the file lacks is None.

    Attributes:
        kspace: Complex samples, (planes, coils, H, W), centred on (H // 2, W // 2). A non-Cartesian scan has
            (planes, coils, shots, samples).
        mask: Booleans that mark the measured samples, shaped as `kspace` without the coil axis.
        reference: The calibration lines, shaped as `kspace` and zero where not measured.
        trajectory: K-space coordinates, (planes, shots, samples, 2), in cycles per field of view.
        matrix: The rows and columns of a non-Cartesian scan's image, before any crop.
        image: Real or complex images, (planes, H, W), for a file that holds no k-space.
        stack: The names and sizes of the axes that the planes run over, in C order, such as
            `{"contrast": 3, "slice": 20}`.
        spacing: The millimetres between slices, rows and columns.
        affine: A 4 x 4 matrix from (slice, row, column, 1) to LPS patient coordinates in millimetres.
        error: The predicted error of an output that has an error map, shaped as `image`.
        flags: For an output, each plane's bit mask of the warnings in `Flag`, (planes,).
    """

    kspace: np.ndarray | None = None
    mask: np.ndarray | None = None
    reference: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    matrix: tuple[int, int] | None = None
    image: np.ndarray | None = None
    stack: dict[str, int] = field(default_factory=dict)
    spacing: tuple[float, float, float] | None = None
    affine: np.ndarray | None = None
    error: np.ndarray | None = None
    flags: np.ndarray | None = None
    _origin: _Origin | None = field(default=None, repr=False)

    def _as_scan(self) -> ScanReader:
        """With the arrays as they are now, and the file's crop and noise records."""
        if self.kspace is None:
            raise InputError("The file holds images, not k-space. Give the raw data.")
        if self._origin is None:
            raise InputError("This `Contents` did not come from `read`. Give its arrays to `reconstruct`.")
        scan, first_mask, zeros = self._origin
        if not np.array_equal(on_host(self.matrix), on_host(scan.matrix)):
            raise InputError("`matrix` has changed since the file was read. Give the new one to `read`.")
        if (self.trajectory is None) != (scan.matrix is None):
            raise InputError("A trajectory was added or removed. Give the arrays to `reconstruct`.")
        shape = (scan.layout.count, scan.coils, *scan.grid)
        kspace = _fitting("kspace", self.kspace, shape, "c")
        reference = None if self.reference is None else _fitting("reference", self.reference, shape, "c")
        points = (
            None if scan.matrix is None else _fitting("trajectory", self.trajectory, (*zeros.shape, 2), "f")
        )
        if points is not None and not np.isfinite(points).all():
            raise InputError(
                "The trajectory holds NaN or infinite values. Replace them with finite coordinates."
            )
        mask = np.ones_like(zeros) if self.mask is None else given_mask(self.mask, scan).copy()
        for marked, samples, known in zip(mask, kspace, zeros, strict=True):
            filled = samples.any(0)
            if (marked & ~filled & ~known).any():  # new zeros count as they do in an array with no mask
                marked &= measured(filled, np.ones_like(filled), has_mask=False)

        def read(start: int, stop: int) -> Planes:
            return Planes(
                kspace[start:stop],
                mask[start:stop],
                None if reference is None else finite_samples(reference[start:stop]),
                None if points is None else points[start:stop].astype(np.float32),
            )

        probabilities = scan.probabilities if np.array_equal(mask, first_mask) else None
        return under_mask(replace(scan, read=read, probabilities=probabilities), mask)


def _fitting(name: str, array: object, shape: tuple[int, ...], kind: str) -> np.ndarray:
    values = on_host(array)
    if (values.shape, values.dtype.kind) != (shape, kind):
        raise InputError(
            f"`{name}` is now {values.dtype} of shape {values.shape}. "
            f"Keep it {'complex' if kind == 'c' else 'real'} and {shape}, "
            "or give the arrays to `reconstruct`."
        )
    return values


def require_words(**keywords: object) -> None:
    examples = {"axes": "chw", "variable": "kspace", "trajectory_units": "fov"}
    for name, value in keywords.items():
        require(isinstance(value, str | None), name, value, f'a string, such as "{examples[name]}"')


def read(
    path: str | Path,
    *,
    axes: str | None = None,
    variable: str | None = None,
    mask: str | Path | None = None,
    reference: str | Path | None = None,
    trajectory: str | Path | None = None,
    matrix: int | Sequence[int] | None = None,
    trajectory_units: str | None = None,
    corner_origin: bool = False,
    partial_fourier: bool = False,
) -> Contents:
    """Read a file of k-space or of images into memory. The format is recognised from the content.

    Args:
        path: A scan in any format that `vamp-torch recon` reads, one of its outputs, an image file, or a
            DICOM folder.
        axes: One letter for each axis of a bare array, such as "chw": s for slices, c coils, h rows or shots,
            w columns or samples, t frames, e echoes, and d the readout of a 3-D scan or a stack's partitions.
        variable: The array or MRD group to read, in a file with several.
        mask: A file with a sampling mask that replaces the scan's own. Here and for the next two,
            "FILE:NAME" picks one of several arrays.
        reference: A file with a separate calibration scan, from which to estimate the sensitivity maps.
        trajectory: A file with the k-space coordinates of a non-Cartesian scan.
        matrix: The image size of a non-Cartesian scan in pixels, as N or (H, W). By default it is inferred.
        trajectory_units: "fov" for cycles per field of view, "pixel" for cycles per pixel, or "radians" for
            radians per pixel. By default they are inferred.
        corner_origin: Whether the array's image is `ifft2(ifftshift(kspace))`, with no shift afterwards.
        partial_fourier: Whether the array is partial Fourier data that was stored without its zero padding.

    Returns:
        The k-space with its mask and geometry, or the images if the file holds no k-space.

    Raises:
        InputError: The file is missing, damaged, unsupported or too large for the memory, or its axes or its
            array must be named.

    Warns:
        ScanWarning: The samples suggest that the file is being misread, or an MRD output is incomplete.
    """
    for name, value in {"path": path, "mask": mask, "reference": reference, "trajectory": trajectory}.items():
        require(
            isinstance(value, str | Path) or (value is None and name != "path"), name, value, "a file's path"
        )
    require_words(axes=axes, variable=variable, trajectory_units=trajectory_units)
    path = Path(path)
    if output := next(filter(is_output, source_files(path)), None):
        return _of_output(output)
    reading = InputOptions(
        axes=axes,
        variable=variable,
        mask=None if mask is None else Path(mask),
        reference=None if reference is None else Path(reference),
        trajectory=None if trajectory is None else Path(trajectory),
        matrix=matrix,
        trajectory_units=trajectory_units,
        corner_origin=corner_origin,
        partial_fourier=partial_fourier,
    )
    if not path.is_dir():
        with suppress(NotKspaceError), blaming(path):
            return _of_scan(reading.open(path)[0])
    volumes = list(read_images([path], **reading.scan_options()))
    if len({volume.shape[1:] for volume in volumes}) != 1:
        raise InputError(f"{path} holds no images, or images of different sizes. Give one file or series.")
    image = np.concatenate(volumes)
    return Contents(image=image, stack={"slice": len(image)})


def _of_output(path: Path) -> Contents:
    (image, magnitudes), error, record = read_reconstruction(path), read_error(path), stored_record(path)
    count = len(magnitudes)
    with blaming(path):
        if math.prod(record["stack"]) != count:
            raise InputError(
                f"The output holds {count} planes, but was written with {record['stack']}. "
                "Reconstruct the scan again."
            )
        return Contents(
            image=magnitudes if image is None else image,
            stack=dict(zip(record["stack_axes"], record["stack"], strict=True)),
            spacing=tuple(record["spacing"]) if "spacing" in record else None,
            affine=np.array(record["affine"]) if "affine" in record else None,
            error=error,
            flags=np.array(flags_of_planes(record["flags"], count)) if "flags" in record else None,
        )


def _of_scan(scan: ScanReader) -> Contents:
    layout = scan.layout
    needed = 2 * 8 * layout.count * scan.coils * scan.grid[0] * scan.grid[1]
    require_memory(needed, free_memory(torch.device("cpu")), "Reading it whole")
    for doubt in scan.warnings:
        warnings.warn(doubt, ScanWarning, 3)
    planes = scan.read(0, layout.count)
    return Contents(
        kspace=planes.kspace,
        mask=planes.mask,
        reference=planes.calibration,
        trajectory=planes.trajectory,
        matrix=scan.matrix,
        stack=dict(zip(layout.stack_axes, layout.stack, strict=True)),
        spacing=layout.spacing,
        affine=layout.affine,
        _origin=_Origin(replace(scan, warnings=()), planes.mask.copy(), planes.mask & ~planes.kspace.any(1)),
    )

"""`read`: any file as a scan, or as images."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError, in_keywords, naming_keywords, require, warn_caller
from vamp_torch.flags import flags_of_planes
from vamp_torch.io.guards import NotKspaceError, blaming
from vamp_torch.io.outputs import is_output, read_error, read_reconstruction, stored_record
from vamp_torch.io.paths import source_files
from vamp_torch.io.readers import open_source
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.truths import read_images
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import with_reference_array
from vamp_torch.scan.facts import require_words


@dataclass(kw_only=True)
class Contents:
    """What `read` returns for a file of images. The `kspace` and `mask` that a `Scan` would have are None.

    Attributes:
        image: Real or complex images, (planes, H, W). A plane is one frame or echo of one slice.
        stack: The names and sizes of the axes that the planes run over, in C order, such as
            `{"contrast": 3, "slice": 20}`.
        spacing: The millimetres between slices, rows and columns, for an HDF5 output that has them.
        affine: Likewise, a 4 x 4 matrix from (slice, row, column, 1) to LPS patient coordinates.
        error: The predicted error of an output that has an error map, shaped as `image`.
        flags: For an output, each plane's bit mask of the warnings in `Flag`, (planes,).
        warnings: For an output, the signs that its scan was misread.
    """

    image: np.ndarray
    stack: dict[str, int] = field(default_factory=dict)
    spacing: tuple[float, float, float] | None = None
    affine: np.ndarray | None = None
    error: np.ndarray | None = None
    flags: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    kspace = mask = reference = trajectory = matrix = None


def as_scan(kspace: Any, mask: Any, **keywords: Any) -> Scan:
    """The first arguments of a function that takes arrays or a scan. Arrays are not copied."""
    if isinstance(kspace, Contents):
        raise InputError("The file holds images, not k-space. Give the raw data.")
    if not isinstance(kspace, Scan):
        return Scan(kspace, mask, **keywords, _copy=False)
    reference = keywords.pop("reference", None)
    if given := [
        name for name, value in {"mask": mask, **keywords}.items() if value is not None and value is not False
    ]:
        raise InputError(
            f"A `Scan` has its own mask, trajectory and axes, so it takes no `{given[0]}` here. "
            "Give that to `read` or `Scan`, or call `scan.undersample(mask)`."
        )
    if reference is None:
        return kspace
    reader = with_reference_array(kspace.reader(), reference)
    return Scan.of_reader(reader, kspace.device, len(kspace.image_stack) == len(kspace.stack))


@naming_keywords()
def read(
    path: Any,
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
) -> Any:
    """Read a file of k-space or of images into memory. The format is recognised from the content.

    Args:
        path: A scan in any format that `vamp-torch recon` reads, one of its outputs, an image file, or a
            DICOM folder. K-space may also come as a file that is open in binary mode, an `ismrmrd.Dataset`,
            or a pair of an MRD header and its `ismrmrd.Acquisition`s.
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
        A `Scan`, or the `Contents` of a file that holds images and no k-space.

    Raises:
        InputError: The file is missing, damaged, unsupported or too large for the memory, or its axes or its
            array must be named.

    Warns:
        ScanWarning: The samples suggest that the file is being misread, or an MRD output is incomplete.

    Example:
        >>> import numpy as np, vamp_torch
        >>> images = 1 + np.random.default_rng(0).random((4, 32, 40))  # of four coils
        >>> np.save("coils.npy", np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2))), (1, 2)))
        >>> vamp_torch.read("coils.npy", axes="chw").kspace.shape
        (1, 4, 32, 40)
    """
    for name, value in {"mask": mask, "reference": reference, "trajectory": trajectory}.items():
        require(isinstance(value, str | Path | None), name, value, "a file's path")
    require_words(axes=axes, variable=variable, trajectory_units=trajectory_units)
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
    if not isinstance(path, str | PathLike):
        return _of_scan(reading.completed(open_source(path, **reading.scan_options()))[0])
    path = Path(path)
    if output := next(filter(is_output, source_files(path)), None):
        return _of_output(output)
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
            warnings=tuple(map(in_keywords, record.get("warnings", ()))),
        )


def _of_scan(reader: ScanReader) -> Scan:
    scan = Scan.of_reader(reader)
    for message in scan.warnings:
        warn_caller(message)
    return scan.load()

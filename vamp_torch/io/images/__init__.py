"""Fully sampled images, for training and simulation."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images import dicom
from vamp_torch.io.images.checks import reading
from vamp_torch.io.images.hdf5 import read_hdf5
from vamp_torch.io.images.nifti import read_nifti
from vamp_torch.io.images.npy import read_npy
from vamp_torch.io.images.png import read_png
from vamp_torch.io.paths import files_below

__all__ = ["find_images", "read_images"]

_Reader = Callable[[Path], list[np.ndarray]]
_READERS: dict[str, _Reader] = {
    ".nii": read_nifti,
    ".nii.gz": read_nifti,
    ".png": read_png,
    ".npy": read_npy,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
}
_REMEDY = "Give NIfTI, DICOM, PNG, .npy or HDF5 files, or a folder of them."


def _reader(path: Path) -> _Reader | None:
    return next((read for suffix, read in _READERS.items() if path.name.lower().endswith(suffix)), None)


def _is_dicom(path: Path) -> bool:
    return path.suffix.lower() == ".dcm" or dicom.has_dicom_mark(path)


def find_images(path: Path) -> list[Path]:
    """The image files in a folder and its subfolders, sorted, or the one file that `path` names."""
    with reading(path):
        path.stat()
    files = files_below(path, Path.is_file) if path.is_dir() else filter(Path.is_file, [path])
    found = [file for file in files if _reader(file) or _is_dicom(file)]
    if not found:
        raise InputError(f"No images in {path}. {_REMEDY}")
    return found


def read_images(paths: Sequence[Path]) -> Iterator[np.ndarray]:
    """Yield a (slices, H, W) array for each volume, and then for each DICOM series.

    Values are float32, or complex64 where the file has phase, in the file's own units.
    """
    series = defaultdict(list)
    for path in paths:
        if read := _reader(path):
            with reading(path):
                volumes = read(path)
            yield from volumes
        elif not _is_dicom(path):
            raise InputError(f"{path} is not an image. {_REMEDY}")
        elif header := dicom.read_header(path):
            series[header.series].append(header)
    if paths and not series and not any(map(_reader, paths)):
        raise InputError(f"{paths[0]} is a DICOM file without an image. {_REMEDY}")
    yield from map(dicom.read_series, series.values())

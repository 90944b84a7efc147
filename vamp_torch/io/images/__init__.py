"""Fully sampled images, for training and simulation."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.checks import reading
from vamp_torch.io.images.nifti import read_nifti

__all__ = ["find_images", "read_images"]


def find_images(path: Path) -> list[Path]:
    """The image files in a folder and its subfolders, sorted, or the one file that `path` names."""
    candidates = sorted(path.rglob("*")) if path.is_dir() else [path]
    found = [
        file for file in candidates if file.is_file() and file.name.lower().endswith((".nii", ".nii.gz"))
    ]
    if not found:
        raise InputError(f"No images in {path}. Give a NIfTI file, or a folder of them.")
    return found


def read_images(paths: Sequence[Path]) -> Iterator[np.ndarray]:
    """Yield a (slices, H, W) array for each volume: float32, or complex64 where the file has phase."""
    for path in paths:
        with reading(path):
            volumes = read_nifti(path)
        yield from volumes

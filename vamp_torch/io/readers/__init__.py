"""K-space files of every supported format, opened read-only as a `Scan`."""

from pathlib import Path

import numpy as np

from vamp_torch.io.readers.arrays import array_scan
from vamp_torch.io.readers.axes import fastmri_order, name_kspace_axes
from vamp_torch.io.readers.fastmri import open_fastmri
from vamp_torch.io.readers.stored import in_memory
from vamp_torch.io.scan import Scan

__all__ = ["open_scan", "scan_from_arrays"]


def open_scan(
    path: Path | str, *, axes: str | None = None, mask: Path | None = None, variable: str | None = None
) -> Scan:
    return open_fastmri(Path(path), axes, None, variable)


def scan_from_arrays(kspace: np.ndarray, mask: np.ndarray | None = None, *, axes: str | None = None) -> Scan:
    """Arrays in memory, checked as a file's are: (H, W), (slices, H, W) or (slices, coils, H, W)."""
    array = in_memory(np.asarray(kspace)).joined()
    named = name_kspace_axes(array, axes or fastmri_order(array.shape))
    return array_scan("array", named, None if mask is None else in_memory(np.asarray(mask)))

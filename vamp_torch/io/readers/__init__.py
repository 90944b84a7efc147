"""K-space files of every supported format, opened read-only as a `Scan`."""

from pathlib import Path

import numpy as np

from vamp_torch.io.readers.arrays import array_scan
from vamp_torch.io.readers.axes import fastmri_order, name_kspace_axes
from vamp_torch.io.readers.coil_maps import maps_from_array, read_coil_maps
from vamp_torch.io.readers.detect import Format, detect, looks_like_scan
from vamp_torch.io.readers.fastmri import open_fastmri
from vamp_torch.io.readers.guards import parsing
from vamp_torch.io.readers.mrd import read_mrd
from vamp_torch.io.readers.recordings import recorded_scan
from vamp_torch.io.readers.reference import with_reference
from vamp_torch.io.readers.stored import in_memory
from vamp_torch.io.readers.variables import blaming, open_variables, side_array
from vamp_torch.io.scan import Scan

__all__ = [
    "looks_like_scan",
    "maps_from_array",
    "open_scan",
    "read_coil_maps",
    "scan_from_arrays",
    "with_reference",
]


def open_scan(
    path: Path | str, *, axes: str | None = None, mask: Path | str | None = None, variable: str | None = None
) -> Scan:
    """Open a file by its content.

    `axes` names a bare array's axes, `mask` is a file that replaces the stored mask, and `variable` picks
    one of several arrays or MRD groups.
    """
    path = Path(path)
    found = detect(path)
    pattern = None
    if mask is not None:
        with blaming("--mask", Path(mask)):
            pattern, _ = side_array(Path(mask), "mask")
    with parsing():
        if found is Format.HDF5:
            return open_fastmri(path, axes, pattern, variable)
        if found is Format.MRD:
            return recorded_scan(found.value, read_mrd(path, variable), pattern)
        if found is not Format.TWIX:
            return open_variables(path, found, axes, pattern, variable)
    from vamp_torch.io.readers.twix import read_twix  # twixtools imports matplotlib, which is slow

    with parsing():
        return recorded_scan(found.value, read_twix(path), pattern)


def scan_from_arrays(kspace: np.ndarray, mask: np.ndarray | None = None, *, axes: str | None = None) -> Scan:
    """Arrays in memory, checked as a file's are: (H, W), (slices, H, W) or (slices, coils, H, W)."""
    array = in_memory(np.asarray(kspace)).joined()
    named = name_kspace_axes(array, axes or fastmri_order(array.shape))
    return array_scan("array", named, None if mask is None else in_memory(np.asarray(mask)))

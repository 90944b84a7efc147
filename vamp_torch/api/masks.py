"""Masks for a scan that is already read: its planes under a further mask, Cartesian or not."""

from dataclasses import replace

import numpy as np

from vamp_torch.api.tensors import on_host
from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COLUMN, PLANE_AXES, ROW, SLICE
from vamp_torch.io.arrays.masks import mask_readings, mask_values
from vamp_torch.io.arrays.planes import finite_samples
from vamp_torch.io.arrays.stored import in_memory
from vamp_torch.io.scan import Planes, ScanReader


def given_mask(mask: object, scan: ScanReader) -> np.ndarray:
    """As (planes, H, W) booleans. For a non-Cartesian scan, H and W count shots and samples."""
    sizes = {SLICE: scan.layout.count, ROW: scan.grid[0], COLUMN: scan.grid[1]}
    values = mask_values(mask_readings(in_memory(on_host(mask)), sizes, PLANE_AXES)[0], {})
    if not values.any():
        raise InputError("The mask selects no samples. Mark the measured samples with 1.")
    return np.broadcast_to(values, tuple(sizes.values()))


def under_mask(scan: ScanReader, mask: np.ndarray) -> ScanReader:
    def read(start: int, stop: int) -> Planes:
        planes = scan.read(start, stop)
        kept = planes.mask & mask[start:stop]
        points = None if planes.trajectory is None else planes.trajectory * kept[..., None]
        return Planes(finite_samples(planes.kspace, kept[:, None]), kept, planes.calibration, points)

    return replace(scan, read=read)

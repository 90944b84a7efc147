"""Coil maps that the user supplies."""

from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.readers.axes import COIL, COLUMN, PLANE_AXES, READOUT, ROW, SLICE, spelled
from vamp_torch.io.readers.cfl import MAP_SET, bart_axes
from vamp_torch.io.readers.detect import Format
from vamp_torch.io.readers.planes import finite_samples
from vamp_torch.io.readers.stored import Named, Stored, in_memory
from vamp_torch.io.readers.variables import blaming, side_array
from vamp_torch.io.scan import Scan

_ORDERS = ("hw", "chw", "hwc", "shw", "schw", "hwsc", "hwcs", "shwc", "cshw")


def read_coil_maps(path: Path | str, scan: Scan) -> np.ndarray:
    """Maps of shape (1 or planes, coils, H, W). The first order of axes that fits is taken."""
    with blaming("--maps", Path(path)):
        stored, found = side_array(Path(path), "maps")
        return _checked(stored.joined(), scan, found)


def maps_from_array(maps: np.ndarray, scan: Scan) -> np.ndarray:
    """As `read_coil_maps`, for an array in memory."""
    return _checked(in_memory(np.asarray(maps)).joined(), scan, Format.NPY)


def _checked(array: Stored, scan: Scan, found: Format) -> np.ndarray:
    named = next((reading for reading in _readings(array, found) if _fits(reading, scan)), None)
    if named is None or not array.is_numeric:
        raise InputError(
            f"Maps of shape {array.shape} do not fit the scan. Give (coils, H, W) = "
            f"{(scan.coils, *scan.grid)}, once or for each of its {scan.layout.stack[-1]} slices."
        )
    names = tuple(SLICE if name == READOUT else name for name in named.names)
    maps = finite_samples(Named(array, names).take({MAP_SET: 0}, PLANE_AXES))
    if not maps.any():
        raise InputError("The maps are zero everywhere. Estimate them again, or give none.")
    repeats = scan.layout.count // len(maps)
    return maps if 1 in (len(maps), repeats) else np.tile(maps, (repeats, 1, 1, 1))


def _readings(array: Stored, found: Format) -> list[Named]:
    if found is Format.CFL:
        return [bart_axes(array)]
    orders = [order for order in _ORDERS if len(order) == len(array.shape)]
    if found in (Format.MAT5, Format.MAT73):
        orders.sort(key=lambda order: not order.startswith("hw"))
    return [Named(array, spelled(order)) for order in orders]


def _fits(maps: Named, scan: Scan) -> bool:
    return (
        maps.sizes.keys() <= {*PLANE_AXES, READOUT, MAP_SET}
        and (maps.size(COIL), maps.size(ROW), maps.size(COLUMN)) == (scan.coils, *scan.grid)
        and maps.size(SLICE) * maps.size(READOUT) in (1, scan.layout.stack[-1], scan.layout.count)
    )

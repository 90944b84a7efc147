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

# m stands for the sets. Where both would fit, two slices are likelier than two sets.
_ORDERS = ("hw", "chw", "hwc", "schw", "hwsc", "hwcs", "shwc", "cshw")
_ORDERS_WITH_SETS = ("mchw", "hwcm", "smchw", "hwscm", "hwcms")
_MOST_SETS = 4


def read_coil_maps(path: Path | str, scan: Scan) -> np.ndarray:
    """Maps of shape (1 or slices or planes, sets, coils, H, W). The first order of axes that fits wins."""
    with blaming("--maps", Path(path)):
        stored, found = side_array(Path(path), "maps")
        return _checked(stored.joined(), scan, found)


def maps_from_array(maps: np.ndarray, scan: Scan) -> np.ndarray:
    """As `read_coil_maps`, for an array in memory."""
    return _checked(in_memory(np.asarray(maps)).joined(), scan, Format.NPY)


def _checked(array: Stored, scan: Scan, found: Format) -> np.ndarray:
    named = next((reading for reading in _readings(array, found) if _fits(reading, scan)), None)
    if named is None or not array.is_numeric:
        depth = scan.layout.stack[-1]
        if scan.coils == 1 < depth and depth in array.shape:
            raise InputError(
                f"Maps of shape {array.shape} do not fit the scan, read as {depth} slices of one coil. "
                "If those are coils, give --axes chw; if not, give (slices, 1, H, W)."
            )
        raise InputError(
            f"Maps of shape {array.shape} do not fit the scan. "
            f"Give (coils, H, W) = {(scan.coils, *scan.grid)} "
            f"or up to {_MOST_SETS} sets of them, once or for each of its {depth} slices."
        )
    names = tuple(SLICE if name == READOUT else name for name in named.names)
    maps = finite_samples(Named(array, names).take({}, (SLICE, MAP_SET, COIL, ROW, COLUMN)))
    if not maps.any():
        raise InputError("The maps are zero everywhere. Estimate them again, or give none.")
    return maps


def _readings(array: Stored, found: Format) -> list[Named]:
    if found is Format.CFL:
        return [bart_axes(array)]
    orders = [order for order in (*_ORDERS, *_ORDERS_WITH_SETS) if len(order) == len(array.shape)]
    if found in (Format.MAT5, Format.MAT73):
        orders.sort(key=lambda order: not order.startswith("hw"))
    return [Named(array, tuple(name or MAP_SET for name in spelled(order))) for order in orders]


def _fits(maps: Named, scan: Scan) -> bool:
    return (
        maps.sizes.keys() <= {*PLANE_AXES, READOUT, MAP_SET}
        and (maps.size(COIL), maps.size(ROW), maps.size(COLUMN)) == (scan.coils, *scan.grid)
        # With one coil, a stack of planes is far likelier to be coils that were taken for slices.
        and maps.size(MAP_SET) <= (_MOST_SETS if scan.coils > 1 else 1)
        and maps.size(SLICE) * maps.size(READOUT) in (1, scan.layout.stack[-1], scan.layout.count)
    )

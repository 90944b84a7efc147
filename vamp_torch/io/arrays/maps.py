"""Coil maps that the user supplies."""

from dataclasses import replace

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COIL, COLUMN, MAP_SET, PLANE_AXES, READOUT, ROW, SLICE, spelled
from vamp_torch.io.arrays.planes import finite_samples
from vamp_torch.io.arrays.stored import Named, Stored
from vamp_torch.io.scan import ScanReader

# m stands for the sets. Where both would fit, two slices are likelier than two sets.
_ORDERS = ("hw", "chw", "hwc", "schw", "hwsc", "hwcs", "shwc", "cshw")
_ORDERS_WITH_SETS = ("mchw", "hwcm", "smchw", "hwscm", "hwcms")
_MOST_SETS = 4
MAP_AXES = (SLICE, MAP_SET, COIL, ROW, COLUMN)


def given_maps(readings: list[Named], scan: ScanReader) -> np.ndarray:
    """Maps of shape (1 or slices or planes, sets, coils, H, W), from the first reading that fits."""
    array, shown = readings[0].array, replace(scan, matrix=scan.layout.image_shape)
    if scan.matrix and not _is_for(readings, scan) and _is_for(readings, shown):
        # They cover the image, but not the wider view that an oversampled readout is solved in.
        margins = [wide - size for wide, size in zip(scan.matrix, scan.layout.image_shape, strict=True)]
        return np.pad(
            given_maps(readings, shown), [(0, 0)] * 3 + [(each // 2, each - each // 2) for each in margins]
        )
    if _has_frames(array, scan):
        maps = finite_samples(array.whole().reshape(scan.layout.count, -1, *array.shape[-3:]))
    else:
        maps = finite_samples(fitting_reading(readings, scan).take({}, MAP_AXES))
    if not maps.any():
        raise InputError(
            "The sensitivity maps are zero everywhere. "
            "Correct them, or leave them out to have them estimated."
        )
    return maps


def fitting_reading(readings: list[Named], scan: ScanReader) -> Named:
    array = readings[0].array
    named = next((reading for reading in readings if _fits(reading, scan)), None)
    if named is None or not array.is_numeric:
        depth = scan.layout.stack[-1]
        if scan.coils == 1 < depth and depth in array.shape:
            raise InputError(
                f"Sensitivity maps of shape {array.shape} do not fit the scan, which was read as {depth} "
                "slices of one coil. If those are coils, give --axes chw. Otherwise give maps of shape "
                "(slices, 1, H, W)."
            )
        raise InputError(
            f"Sensitivity maps of shape {array.shape} do not fit the scan. Give (coils, H, W) = "
            f"{(scan.coils, *(scan.matrix or scan.grid))} or up to {_MOST_SETS} sets of them, either once "
            f"or for each of the {depth} slices."
        )
    return Named(array, tuple(SLICE if name == READOUT else name for name in named.names))


def map_readings(array: Stored, *, planes_first: bool = False) -> list[Named]:
    """The orders that maps' axes may have, the likeliest first."""
    orders = [order for order in (*_ORDERS, *_ORDERS_WITH_SETS) if len(order) == len(array.shape)]
    if planes_first:
        orders.sort(key=lambda order: not order.startswith("hw"))
    readings = [Named(array, tuple(name or MAP_SET for name in spelled(order))) for order in orders]
    return readings or [Named(array, ("",) * len(array.shape))]


def _is_for(readings: list[Named], scan: ScanReader) -> bool:
    return _has_frames(readings[0].array, scan) or any(_fits(reading, scan) for reading in readings)


def _has_frames(maps: Stored, scan: ScanReader) -> bool:
    """Whether they have a result's axes, and then perhaps sets. That is likelier than slices and sets."""
    stack, leading = scan.layout.stack, maps.shape[:-3]
    stacks = [stack, stack[:-1]] if stack[-1] == 1 else [stack]  # a result may lack the axis of a lone slice
    sets = [(), *((count,) for count in range(1, _most_sets(scan) + 1))]
    return (
        maps.is_numeric
        and len(stack) > 1
        and maps.shape[-3:] == (scan.coils, *(scan.matrix or scan.grid))
        and any(leading == axes + more for axes in stacks for more in sets)
    )


def _most_sets(scan: ScanReader) -> int:
    # With one coil, a stack of planes is far likelier to be coils that were taken for slices.
    return _MOST_SETS if scan.coils > 1 else 1


def _fits(maps: Named, scan: ScanReader) -> bool:
    return (
        maps.sizes.keys() <= {*PLANE_AXES, READOUT, MAP_SET}
        and (maps.size(COIL), maps.size(ROW), maps.size(COLUMN)) == (scan.coils, *(scan.matrix or scan.grid))
        and maps.size(MAP_SET) <= _most_sets(scan)
        and maps.size(SLICE) * maps.size(READOUT) in (1, scan.layout.stack[-1], scan.layout.count)
    )

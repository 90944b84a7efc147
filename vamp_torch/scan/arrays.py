"""Arrays and tensors as planes, by the rules for the arrays of a file."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COIL, COLUMN, PLANE_AXES, ROW, SLICE, fastmri_order
from vamp_torch.io.arrays.maps import MAP_AXES, fitting_reading, given_maps, map_readings
from vamp_torch.io.arrays.masks import mask_readings, mask_values, measured
from vamp_torch.io.arrays.planes import runs
from vamp_torch.io.arrays.reference import with_reference
from vamp_torch.io.arrays.scans import Conventions, scan_of_array
from vamp_torch.io.arrays.stored import Named
from vamp_torch.io.scan import Layout, Planes, ScanReader
from vamp_torch.scan.tensors import AnyArray, arranged, finite_samples, on_host, stored, to_tensor


def array_reader(
    kspace: AnyArray,
    mask: AnyArray | None,
    reference: AnyArray | None,
    trajectory: AnyArray | None,
    how: Conventions,
) -> ScanReader:
    """It copies nothing until planes are read."""
    if trajectory is not None:
        reader = _by_rules(on_host(kspace), None, trajectory, how)
        reader = reader if mask is None else under_mask(reader, plane_masks(mask, reader))
    else:
        reader = _by_rules(kspace, mask, None, how)
    if isinstance(kspace, Tensor) and trajectory is None:
        is_plain = reader.array_axes and set(reader.array_axes[0]) <= {"", *_order(reader)}
        if is_plain and how == Conventions(axes=how.axes):
            reader = _on_their_device(reader, kspace, mask)
        else:  # in one transfer, rather than plane by plane
            reader = _by_rules(on_host(kspace), mask, None, how)
    return reader if reference is None else with_reference_array(reader, reference, how)


def with_reference_array(
    reader: ScanReader, reference: AnyArray, how: Conventions | None = None
) -> ScanReader:
    lines, how = on_host(reference), how or Conventions()

    def opened(axes: str | None) -> ScanReader:
        return _by_rules(lines, None, None, Conventions(axes=axes, corner_origin=how.corner_origin))

    return with_reference(reader, opened, how.axes)


def trusted_reader(
    kspace: Tensor,
    mask: Tensor | None,
    trajectory: Tensor | None = None,
    matrix: tuple[int, int] | None = None,
    *,
    is_series: bool = False,
) -> ScanReader:
    """With no check, for (planes, H, W) or (planes, coils, H, W) k-space that we have made ourselves."""
    kspace = kspace if kspace.ndim == 4 else kspace[:, None]
    count, coils, rows, columns = kspace.shape
    kept = (kspace.ne(0).any(1) if mask is None else mask).expand(count, rows, columns)
    points = None if trajectory is None else trajectory.expand(count, rows, columns, 2)
    stack = {"time": count, SLICE: 1} if is_series else {SLICE: count}
    layout = Layout(tuple(stack.values()), tuple(stack), matrix or (rows, columns))

    def read(start: int, stop: int) -> Planes:
        samples = kspace[start:stop] * kept[start:stop, None]
        return tensor_planes(samples, kept[start:stop], None, None if points is None else points[start:stop])

    return ScanReader("array", layout, coils, (rows, columns), read, matrix)


def plane_masks(mask: object, reader: ScanReader) -> np.ndarray:
    """As (planes, H, W) booleans. For a non-Cartesian scan, H and W count shots and samples."""
    values, layout = on_host(mask), reader.layout
    stack, leading = layout.stack, values.shape[:-2]
    if len(leading) == len(stack) > 1 and all(a in (1, b) for a, b in zip(leading, stack, strict=True)):
        values = np.broadcast_to(values, (*stack, *values.shape[-2:])).reshape(-1, *values.shape[-2:])
    sizes = {SLICE: layout.count, ROW: reader.grid[0], COLUMN: reader.grid[1]}
    values = mask_values(mask_readings(stored(values), sizes, PLANE_AXES)[0], {})
    if not values.any():
        raise InputError("The mask selects no samples. Mark the measured samples with 1.")
    return np.broadcast_to(values, tuple(sizes.values()))


def under_mask(reader: ScanReader, masks: np.ndarray) -> ScanReader:
    def read(start: int, stop: int) -> Planes:
        planes = reader.read(start, stop)
        kspace = to_tensor(planes.kspace)
        kept = to_tensor(planes.mask) & to_tensor(masks[start:stop]).to(kspace.device)
        points = None if planes.trajectory is None else to_tensor(planes.trajectory) * kept[..., None]
        return tensor_planes(kspace * kept[:, None], kept, planes.calibration, points)

    return replace(reader, read=read)


def tensor_planes(*arrays: Any) -> Planes:
    """`io` knows only NumPy, but above it planes may be tensors on any device."""
    return Planes(*arrays)


def maps_for(reader: ScanReader, maps: AnyArray) -> AnyArray:
    """The user's maps as (1 or slices or planes, sets, coils, H, W)."""
    if not isinstance(maps, Tensor) or reader.matrix or len(reader.layout.stack) > 1:
        return given_maps(map_readings(stored(on_host(maps)).joined()), reader)
    names = fitting_reading(map_readings(stored(maps).joined()), reader).names
    maps = arranged(maps, names, MAP_AXES).to(torch.complex64)
    if not bool(maps.isfinite().all() & maps.any()):
        raise InputError(
            "The sensitivity maps are zero everywhere, or hold NaN. Estimate them again, or leave them out."
        )
    return maps


def _by_rules(
    kspace: AnyArray, mask: AnyArray | None, trajectory: AnyArray | None, how: Conventions
) -> ScanReader:
    array = stored(kspace).joined()
    pattern, points = (None if each is None else stored(on_host(each)) for each in (mask, trajectory))
    usual = fastmri_order(array.shape)
    return scan_of_array("array", array, how, usual=usual, mask=pattern, trajectory=points)


def _order(reader: ScanReader) -> tuple[str, ...]:
    return (*reader.layout.stack_axes, COIL, ROW, COLUMN)


def _on_their_device(reader: ScanReader, kspace: Tensor, mask: AnyArray | None) -> ScanReader:
    """The same planes, taken from the tensor where it is."""
    kspace = arranged(kspace, reader.array_axes[0], _order(reader)).flatten(0, -4)
    pattern = None if mask is None else Named(stored(on_host(mask)), reader.array_axes[1])

    def declared(start: int, stop: int) -> Tensor:
        if pattern is None:
            return torch.ones(reader.grid, dtype=torch.bool, device=kspace.device)[None]
        masks = [
            np.broadcast_to(mask_values(pattern, where), (len(range(stop)[where[SLICE]]), *reader.grid))  # type: ignore[arg-type]
            for where in runs(reader.layout, start, stop)
        ]
        return to_tensor(np.concatenate(masks)).to(kspace.device)

    def read(start: int, stop: int) -> Planes:
        keep = declared(start, min(stop, len(kspace)))
        samples = finite_samples(kspace[start:stop], keep[:, None])
        return tensor_planes(samples, measured(samples.ne(0).any(1), keep, has_mask=pattern is not None))

    return replace(reader, read=read)

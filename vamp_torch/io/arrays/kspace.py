"""A scan from an array with named axes, whichever format holds it."""

import math
from dataclasses import replace

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.averages import without_averages
from vamp_torch.io.arrays.axes import AVERAGE, COIL, COLUMN, PLANE_AXES, READOUT, ROW, SLICE
from vamp_torch.io.arrays.masks import likeliest, mask_readings, mask_values, measured, misfits
from vamp_torch.io.arrays.model_fit import WINDOW, misnamed_axes
from vamp_torch.io.arrays.peaks import central
from vamp_torch.io.arrays.planes import (
    Where,
    checked_planes,
    finite_samples,
    plane_reader,
    readout_planes,
    runs,
)
from vamp_torch.io.arrays.plausibility import misreading_signs, refuse_other_contents
from vamp_torch.io.arrays.stored import Named, Stored, in_memory
from vamp_torch.io.guards import check_kspace_size
from vamp_torch.io.scan import Acquisition, Layout, Planes, ScanReader


def cartesian_scan(
    format_name: str,
    kspace: Named,
    mask: Stored | None,
    *,
    columns: slice = slice(None),
    probabilities: Stored | None = None,
    reference: Named | None = None,
    is_guess: bool = False,
) -> ScanReader:
    """Only `columns` were measured; the others are padding. `is_guess` says that no one named the axes."""
    coils, grid, averages = kspace.size(COIL), (kspace.size(ROW), kspace.size(COLUMN)), kspace.size(AVERAGE)
    check_kspace_size(stack_layout(kspace).count * averages, coils, grid)
    kspace, apart = without_averages(kspace, reference)
    layout = stack_layout(kspace)
    is_3d = READOUT in kspace.sizes
    middle = next(runs(layout, layout.stack[-1] // 2, layout.stack[-1] // 2 + 1))
    sample = kspace.take({**middle, READOUT: kspace.size(READOUT) // 2}, PLANE_AXES)
    pattern = None
    if mask is not None:
        mask = in_memory(mask.whole()) if math.prod(mask.shape) <= math.prod(grid) else mask  # read only once
        pattern = likeliest(mask_readings(mask, kspace.sizes, kspace.names), middle, sample)
        if SLICE not in pattern.sizes and not mask_values(pattern, middle).any():
            raise InputError("The mask selects no samples. Mark the measured samples with 1.")
    unpadded = np.zeros(grid, bool)
    unpadded[:, columns] = True

    def declared(where: Where) -> np.ndarray:
        return unpadded[None] if pattern is None else unpadded & mask_values(pattern, where)

    def read_row(volume: Where, row: int) -> np.ndarray:
        lines = kspace.take({**volume, ROW: row}, (READOUT, COIL, COLUMN))
        return finite_samples(lines, declared(volume)[:, None, row])

    volume = readout_planes(read_row, (layout.stack[-1], coils, *grid)) if is_3d else None

    def read_run(where: Where) -> Planes:
        values = volume(where) if volume else kspace.take(where, PLANE_AXES)
        keep = np.broadcast_to(declared(where), (len(values), *grid))
        samples, filled = checked_planes(values, keep)
        return Planes(samples, measured(filled, keep, has_mask=pattern is not None))

    marked = np.broadcast_to(declared(middle)[0], grid)
    found = [*apart, *(misfits(marked, (sample[0] != 0).any(0)) if pattern else ())]
    refuse_other_contents(np.where(marked, sample[0], 0), has_mask=mask is not None)
    found += misreading_signs(sample[0], marked if pattern else None)
    window = tuple(central(side, WINDOW) for side in grid)
    found += misnamed_axes(
        kspace,
        {**middle, ROW: window[0], COLUMN: window[1]},
        sample[0, :, window[0], window[1]],
        lambda values: values * marked[window],
        is_guess=is_guess,
    )
    notes = ["no mask: zeros count as unsampled"] if mask is None else []
    notes += ["3-D: one plane for each readout position"] if is_3d else []
    notes += [f"{averages} averages"] if averages > 1 and not apart else []
    is_plain = averages == 1 and not is_3d and unpadded.all()
    axes = tuple(each.names for each in (kspace, pattern) if each and is_plain)
    read = plane_reader(layout, read_run)
    scan = ScanReader(
        format_name, layout, coils, grid, read, notes=tuple(notes), warnings=tuple(found), array_axes=axes
    )
    return replace(scan, probabilities=_probabilities(probabilities, grid)) if probabilities else scan


def stack_layout(kspace: Named) -> Layout:
    sizes = kspace.sizes
    if READOUT in sizes and SLICE in sizes:
        raise InputError("A 3-D scan cannot also have a slice axis. Leave s or d out of --axes.")
    leading = [name for name in reversed(sizes) if name not in (*PLANE_AXES, READOUT, AVERAGE)]
    stack = (*(sizes[name] for name in leading), sizes.get(READOUT, kspace.size(SLICE)))
    acquisition = Acquisition(is_3d=READOUT in kspace.sizes or None)
    return Layout(stack, (*leading, SLICE), (kspace.size(ROW), kspace.size(COLUMN)), acquisition=acquisition)


def _probabilities(stored: Stored, grid: tuple[int, int]) -> np.ndarray:
    if stored.kind in "biuf" and stored.shape in (grid, grid[1:], (1, grid[1]), (grid[0], 1)):
        values = Named(stored, (ROW, COLUMN)[-len(stored.shape) :]).take({}, (ROW, COLUMN))
        if ((values >= 0) & (values <= 1 + 1e-6)).all():
            return np.broadcast_to(np.minimum(values, 1), grid).astype(np.float32)
    raise InputError(
        f"The sampling `probabilities` must have shape {grid} and lie between 0 and 1. "
        "Correct or remove that array."
    )

"""A scan from recorded readouts.

In 2-D, rows are lines and columns the readout. In 3-D, slices are readout positions and columns partitions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import cast

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COIL, COLUMN, ROW, SLICE
from vamp_torch.io.arrays.masks import mask_readings, mask_values
from vamp_torch.io.arrays.peaks import (
    NO_PHASE_ENCODING,
    are_partitions,
    energy_of,
    is_off_centre,
    lacks_phase_encoding,
    tamed,
)
from vamp_torch.io.arrays.planes import Where, finite_samples, plane_reader, readout_planes
from vamp_torch.io.arrays.reference import with_reference
from vamp_torch.io.arrays.stored import Named, Stored
from vamp_torch.io.guards import check_kspace_size
from vamp_torch.io.readouts.geometry import cropped_size, placed, with_slice_thickness
from vamp_torch.io.readouts.placing import Grid, forwards, grid_size
from vamp_torch.io.readouts.recording import Recording
from vamp_torch.io.readouts.rules import on_the_grid
from vamp_torch.io.readouts.stacking import Key, Stack
from vamp_torch.io.scan import Layout, Planes, ScanReader

_OFF_CENTRE = 0.25  # of a side. Less only adds a phase ramp, as a late gradient echo has
_SLICES_PEAK = (
    "The energy peaks in the middle slices. If they are partitions of a 3-D scan, "
    "give their number as the z of the header's encoded matrix."
)
Select = Callable[[Key], np.ndarray]
ReadRun = Callable[[Where], tuple[np.ndarray, np.ndarray]]  # k-space and its mask


def recorded_scan(format_name: str, recording: Recording, mask: Stored | None) -> ScanReader:
    if (reference := _foreign_reference(recording)) is None:
        return _scan(format_name, recording, mask)
    scan = _scan(format_name, recording.subset(recording.readouts["image"]), mask)
    try:
        return with_reference(scan, lambda axes: _scan(format_name, reference, None), None)
    except InputError as error:
        return replace(scan, warnings=(*scan.warnings, f"The file's reference lines are left out. {error}"))


def _foreign_reference(recording: Recording) -> Recording | None:
    """Reference lines that have another field of view or other directions, as a scan of their own."""
    readouts, slices = recording.readouts, recording.counters[SLICE]
    if readouts["image"].all() or readouts["coils"][0] == 1:
        return None
    reference = recording.subset(~readouts["image"])
    own = reference.readouts["directions"][0]
    theirs = readouts["directions"][readouts["image"] & (slices == reference.counters[SLICE][0])][:1]
    is_turned = own.any() and theirs.any() and np.abs(own - theirs).max() > 0.1
    if not (is_turned or recording.reference_space):
        return None
    lines, space = reference.readouts.copy(), recording.reference_space or recording.encoded
    lines["image"], lines["reference"] = True, False
    return replace(reference, readouts=lines, encoded=space)


def _scan(format_name: str, recording: Recording, mask: Stored | None) -> ScanReader:
    slices_peak = not recording.readouts["partition"].any() and are_partitions(recording.across_slices())
    recording = on_the_grid(recording)
    coils = int(recording.readouts["coils"][recording.readouts["image"]][0])
    readouts = forwards(recording.readouts, recording.load, int(recording.encoded.matrix[0]))
    size = grid_size(readouts[readouts["image"]], recording.encoded)
    grid = Grid(size, coils, recording.load)
    usable = grid.holds(readouts) & (readouts["coils"] == coils)
    counters = {name: counter[usable] for name, counter in recording.counters.items()}
    stack = Stack(readouts[usable], counters, recording.separate_reference)

    is_3d = size[2] > 1
    plane = (size[1], size[2] if is_3d else size[0])
    check_kspace_size(int(np.prod(stack.shape)) * (size[0] if is_3d else 1), coils, plane)
    layout = _layout(stack, size, recording)
    sizes = {SLICE: 1} if is_3d else dict(zip(stack.axes, stack.shape, strict=True))
    sizes |= {COIL: coils, ROW: plane[0], COLUMN: plane[1]}
    pattern = mask_readings(mask, sizes, (*(() if is_3d else stack.axes), ROW, COLUMN))[0] if mask else None
    source = _Source(grid, stack, layout)
    reader = source.volumes if is_3d else source.slices
    read_image = reader(stack.image, pattern)
    read_reference = reader(stack.reference, None if stack.separate else pattern)

    def read_run(where: Where) -> Planes:
        kspace, sampled = read_image(where)
        sampled[~sampled.any(axis=(1, 2))] = True  # an image with no readouts comes out as zeros
        return Planes(kspace, sampled, read_reference(where)[0] if stack.has_reference else None)

    first = stack.image(stack.first)
    averages = int(np.median(np.unique(first[["line", "partition"]], return_counts=True)[1]))
    covariance = recording.noise_covariance
    return ScanReader(
        format_name,
        layout,
        coils,
        plane,
        plane_reader(layout, read_run),
        noise_covariance=None if covariance is None else covariance / averages,
        notes=recording.notes + _notes(first, size, stack, averages),
        warnings=(*recording.warnings, *_warnings(grid, stack), *[_SLICES_PEAK] * slices_peak),
    )


def _warnings(grid: Grid, stack: Stack) -> tuple[str, ...]:
    """Judged by the central partition of the middle slice."""
    readouts = stack.image((*stack.first[:-1], stack.shape[-1] // 2))
    distances = np.abs(readouts["partition"])
    lines = grid.gather(readouts[distances == distances.min(initial=2**16)], "line")[0]
    energy = energy_of(tamed(lines))
    if lacks_phase_encoding(energy):
        return (NO_PHASE_ENCODING,)
    if is_off_centre(energy, _OFF_CENTRE):
        return (
            "The signal peaks far from where the header puts the centre of k-space. Correct the header's "
            "centre line and centre sample. If the scan is non-Cartesian, give --trajectory FILE.",
        )
    return ()


def _layout(stack: Stack, size: tuple[int, int, int], recording: Recording) -> Layout:
    crop = cropped_size(size, recording.encoded, recording.recon)
    is_3d = size[2] > 1
    if is_3d:
        leading = dict(zip((*stack.axes[:-1], "slab"), stack.shape, strict=True))
        leading = {name: count for name, count in leading.items() if count > 1}
        layout = Layout((*leading.values(), crop[0]), (*leading, SLICE), (crop[1], crop[2]))
    else:
        layout = Layout(stack.shape, stack.axes, (crop[1], crop[0]))
    encoded = recording.encoded if is_3d else with_slice_thickness(recording.encoded, recording.recon)
    thickness = None if is_3d else encoded.field_of_view[2] or None
    acquisition = replace(recording.acquisition, thickness=thickness, is_3d=is_3d)
    clock_times, trigger_times = stack.times(is_cartesian=True)
    layout = replace(layout, acquisition=acquisition, clock_times=clock_times, trigger_times=trigger_times)
    layout = replace(layout, labels=stack.labels(recording), along_readout=is_3d)
    images = stack.first_readouts()
    return placed(layout, images, stack.slices, size, crop, encoded, along_readout=is_3d)


@dataclass(frozen=True)
class _Source:
    grid: Grid
    stack: Stack
    layout: Layout

    def slices(self, select: Select, pattern: Named | None) -> ReadRun:
        def read(where: Where) -> tuple[np.ndarray, np.ndarray]:
            indices = np.arange(self.stack.shape[-1])[where[SLICE]]
            gathered = [self.grid.gather(select(self._key(where, index)), "line") for index in indices]
            kspace, sampled = (np.stack(parts) for parts in zip(*gathered, strict=True))
            if pattern:
                sampled &= mask_values(pattern, where)
            return finite_samples(kspace, sampled[:, None]), sampled

        return read

    def volumes(self, select: Select, pattern: Named | None) -> ReadRun:
        grid, plane = self.grid, self.grid.size[1:]
        keep = np.broadcast_to(mask_values(pattern, {})[0] if pattern else True, plane)

        @lru_cache(maxsize=1)
        def chosen(key: Key) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            readouts = select(key)
            rows, columns = grid.index(readouts, "line"), grid.index(readouts, "partition")
            kept = keep[rows, columns]
            return readouts[kept], rows[kept], columns[kept]

        def read_row(volume: Where, row: int) -> np.ndarray:
            readouts, rows, _ = chosen(self._key(volume, volume.get("slab", 0)))
            return finite_samples(grid.gather(readouts[rows == row], "partition")[0]).transpose(2, 0, 1)

        planes = readout_planes(read_row, (self.layout.stack[-1], grid.coils, *plane))

        def read(where: Where) -> tuple[np.ndarray, np.ndarray]:
            kspace = planes(where)
            _, rows, columns = chosen(self._key(where, where.get("slab", 0)))
            sampled = np.zeros((len(kspace), *plane), bool)
            sampled[:, rows, columns] = True
            return kspace, sampled

        return read

    def _key(self, where: Where, last: int | slice) -> Key:
        return cast(Key, (*(where[name] for name in self.stack.axes[:-1]), last))


def _notes(first: np.ndarray, size: tuple[int, int, int], stack: Stack, averages: int) -> tuple[str, ...]:
    """What stands out in the first image."""
    notes = ["3-D: one plane for each readout position"] if size[2] > 1 else []
    for axis, count in (("line", size[1]), ("partition", size[2])):
        low, high = int(first[axis].min()), int(first[axis].max())
        missing_before, missing_after = count // 2 + low, (count - 1) // 2 - high
        if count > 1 and abs(missing_before - missing_after) > count / 10 + 1:
            notes.append(f"partial Fourier: {axis}s span {high - low + 1} of {count}")
    samples = int((first["stop"] - first["first"]).max())
    if samples < size[0]:
        notes.append(f"asymmetric or short echo: {samples} of {size[0]} samples")
    if averages > 1:
        notes.append(f"{averages} averages")
    if stack.has_reference:
        notes.append(f"{'separate' if stack.separate else 'embedded'} reference lines")
    return tuple(notes)

"""A scan from readouts along a trajectory. As on the grid, columns run along the scanner's x."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.epi import IS_EPI
from vamp_torch.io.arrays.shots import SKIPS_PARTITIONS, Shots, heights_of, non_cartesian_scan
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.arrays.trajectories import Scaling, coordinates, samples_axis, units_of
from vamp_torch.io.guards import MAX_PLANE_SAMPLES, check_limit
from vamp_torch.io.readouts.geometry import cropped_size, placed
from vamp_torch.io.readouts.recording import Load, Recording, Space
from vamp_torch.io.readouts.rules import oriented
from vamp_torch.io.readouts.stacking import Stack
from vamp_torch.io.readouts.units import header_unit
from vamp_torch.io.scan import Layout, ScanReader


def recorded_non_cartesian_scan(
    format_name: str, recording: Recording, trajectory: Stored | None, scaling: Scaling
) -> ScanReader:
    image = recording.readouts["image"]
    is_stack = bool(np.ptp(recording.readouts["partition"][image]))
    if (np.diff(np.unique(recording.readouts["partition"][image])) > 1).any():
        raise InputError(SKIPS_PARTITIONS)
    readouts = oriented(recording, is_3d=is_stack).readouts[image]
    stack = Stack(readouts, {name: counter[image] for name, counter in recording.counters.items()}, True)
    chosen = [stack.image(key) for key in np.ndindex(stack.shape)]
    coils, shape = int(readouts["coils"][0]), (max(map(len, chosen)), int(readouts["samples"].max()))
    check_limit(coils * shape[0] * shape[1], MAX_PLANE_SAMPLES, "samples in one plane or stack")
    spaces = (recording.recon.field_of_view, recording.encoded.field_of_view)
    view = [recon or encoded for recon, encoded in zip(*spaces, strict=True)]
    load_points = recording.load_points if trajectory is None else _given_points(trajectory, readouts, chosen)
    assert load_points is not None
    load = partial(_shots, recording.load, load_points, (coils, *shape), is_stack=is_stack)
    points = load(chosen[0]).points[: len(chosen[0]), :, :2]
    _refuse_epi(points)
    native, oversampling = _native_matrix(recording)
    is_pulseqs = recording.is_pulseq or (trajectory is not None and _is_laid_out_as_pulseqs(trajectory))
    if scaling.units in (None, "fov") and np.isfinite(points).all() and points.any():
        unit = header_unit(points, recording, native, is_fov=bool(scaling.units), is_pulseqs=is_pulseqs)
        scaling = replace(scaling, by_header=unit)
    units, native = units_of(points, scaling), None if recording.is_pulseq else native
    scan = non_cartesian_scan(
        format_name,
        Layout(stack.shape, stack.axes, (0, 0)),
        lambda number: load(chosen[number]),
        replace(scaling, matrix=scaling.matrix or native),
        oversampling=oversampling if native and scaling.matrix is None else None,
        slab=_slab(recording) if is_stack else None,
    )
    rows, columns = scan.layout.image_shape
    if units != "fov":  # these fix the pixel, and the field of view follows
        view[:2] = (view[0] * columns / native[1], view[1] * rows / native[0]) if native else (0, 0)
    return replace(
        scan,
        layout=_described(scan.layout, stack, recording, view),
        noise_covariance=recording.noise_covariance,
        notes=(*recording.notes, *scan.notes),
        warnings=(*recording.warnings, *scan.warnings),
    )


def _shots(
    load: Load, load_points: Load, shape: tuple[int, int, int], readouts: np.ndarray, *, is_stack: bool
) -> Shots:
    samples, points = np.zeros(shape, np.complex64), np.zeros((*shape[1:], 3), np.float32)
    measured = np.zeros(shape[1:], bool)
    for row, (values, path) in enumerate(zip(load(readouts), load_points(readouts), strict=True)):
        samples[:, row, : len(path)] = values
        measured[row, readouts["first"][row] : max(readouts["stop"][row], 0)] = True
        # The points of discarded samples may hold anything.
        kept = np.flatnonzero(measured[row])
        path = path[np.arange(shape[2]).clip(kept[0], kept[-1]), :3] if len(kept) else np.zeros((1, 2))
        points[row, :, : path.shape[1]] = path[:, [1, 0, 2][: path.shape[1]]]
    if is_stack:
        heights_of(points[: len(readouts)])  # refuses a kz that the counter would hide
        centre = readouts["centre_partition"].max() or (readouts["partition"].max() + 1) // 2
        points[: len(readouts), :, 2] = (readouts["partition"][:, None] - centre) * np.abs(
            points[..., :2]
        ).max()
    return Shots(samples, points, measured)


def _refuse_epi(points: np.ndarray) -> None:
    """Its shots are parallel, and go back and forth."""
    moves = (points[:, -1] - points[:, 0]) @ [1, 1j]
    are_parallel = abs(np.sum(moves**2)) > 0.99 * np.sum(np.abs(moves) ** 2)
    if are_parallel and len(moves) > 3 and np.mean((moves[1:] * moves[:-1].conj()).real < 0) > 0.5:
        raise InputError(IS_EPI)


def _native_matrix(recording: Recording) -> tuple[tuple[int, int] | None, float]:
    """The header's matrix without interpolation, and how many times wider than that its readout sees."""
    encoded, recon = recording.encoded, recording.recon
    columns, rows = (own or other for own, other in zip(recon.matrix[:2], encoded.matrix, strict=False))
    if min(rows, columns) < 2:
        return None, 1
    ratio = encoded.field_of_view[0] / recon.field_of_view[0] if recon.field_of_view[0] else 1
    ratio = ratio if ratio > 1.1 else 1
    share = min(1, encoded.matrix[0] / ratio / columns) if encoded.matrix[0] > 1 else 1
    return (max(2, round(share * rows)), max(2, round(share * columns))), ratio


def _slab(recording: Recording) -> tuple[int, int] | None:
    """The header's number of partitions, and how many of them lie in the field of view."""
    depth = int(recording.encoded.matrix[2])
    is_known = depth > 1 and not recording.is_pulseq
    return (depth, cropped_size((1, 1, depth), recording.encoded, recording.recon)[2]) if is_known else None


def _is_laid_out_as_pulseqs(trajectory: Stored) -> bool:
    return len(trajectory.shape) == 2 and trajectory.shape[0] == 3


def _given_points(trajectory: Stored, readouts: np.ndarray, images: list[np.ndarray]) -> Load:
    """For all readouts in the file's order, or for each image's."""
    for points in coordinates(trajectory):
        flat = np.moveaxis(points, samples_axis(np.nan_to_num(points)), -2).reshape(-1, points.shape[-1])
        for groups in ([readouts], images):
            if all(group["samples"].sum() == len(flat) for group in groups):
                starts: dict[int, int] = {}
                for group in groups:
                    places = np.cumsum(group["samples"]) - group["samples"]
                    starts.update(zip(group["address"].tolist(), places, strict=True))
                return partial(_slices_of, flat, starts)
    raise InputError(
        f"A trajectory of shape {trajectory.shape} does not fit the scan's {len(readouts)} readouts of "
        f"{readouts['samples'].max()} samples. Give one point for each sample, in the order of the readouts."
    )


def _slices_of(points: np.ndarray, starts: dict[int, int], readouts: np.ndarray) -> Iterator[np.ndarray]:
    for address, count in readouts[["address", "samples"]].tolist():
        yield points[starts[address] : starts[address] + count]


def _described(layout: Layout, stack: Stack, recording: Recording, view: list[float]) -> Layout:
    rows, columns = layout.image_shape
    depth = layout.stack[-1] if layout.count > np.prod(stack.shape) else 1
    size, space = (columns, rows, depth), Space((0, 0, 0), tuple(view))
    layout = placed(layout, stack.first_readouts(), stack.slices, size, size, space, along_readout=False)
    acquisition = replace(
        recording.acquisition, thickness=view[2] or None if depth == 1 else None, is_3d=depth > 1
    )
    layout = replace(layout, labels=stack.labels(recording))
    clock_times, trigger_times = stack.times(is_cartesian=False)
    return replace(layout, acquisition=acquisition, clock_times=clock_times, trigger_times=trigger_times)

"""A scan from an array of samples and its trajectory, whose shapes together tell the axes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.averages import without_averages
from vamp_torch.io.arrays.axes import AVERAGE, COIL, COLUMN, READOUT, ROW, SLICE, bart_names, spelled
from vamp_torch.io.arrays.model_fit import misnamed_axes
from vamp_torch.io.arrays.planes import Where
from vamp_torch.io.arrays.shots import Shots, heights_of, non_cartesian_scan
from vamp_torch.io.arrays.stored import Named, Stored, in_memory
from vamp_torch.io.arrays.trajectories import Scaling, coordinates, samples_axis, shot_length
from vamp_torch.io.guards import MAX_PLANE_SAMPLES, check_limit, check_non_cartesian_size
from vamp_torch.io.scan import Acquisition, Layout, ScanReader

Match = tuple[np.ndarray, tuple[int, ...]]  # points, and the data's axis for each of theirs but the last
_POINT = "coordinate"
_PROBED_SAMPLES, _PROBED_SIDE = 2**16, 32


def array_non_cartesian_scan(
    format_name: str,
    data: Stored,
    trajectory: Stored,
    letters: str | None,
    scaling: Scaling,
    *,
    is_bart: bool = False,
) -> ScanReader:
    given = _given_names(data, letters)
    matches = (match for points in coordinates(trajectory) for match in _matches(points, data.shape))
    matches = (match for match in matches if not given or _agrees(match[1], given))
    best = min(matches, key=partial(_unlikeliness, len(data.shape), trajectory.shape, is_bart), default=None)
    if best is None:
        raise InputError(
            f"A trajectory of shape {trajectory.shape} does not fit samples of shape {data.shape}. "
            "Give (shots, samples, 2) for (coils, shots, samples), with one point for each sample."
        )
    points, axes = best
    if not np.isfinite(points).all():
        raise InputError("The trajectory holds NaN or infinite values. Replace them with finite coordinates.")
    kspace = Named(data, _names(data.shape, trajectory.shape, best, given, is_bart))
    path = Named(in_memory(points), (*(kspace.names[axis] for axis in axes), _POINT))
    kspace, apart = (kspace, ()) if AVERAGE in path.sizes else without_averages(kspace)
    stack = {
        name: size for name, size in kspace.sizes.items() if name not in (SLICE, COIL, READOUT, ROW, COLUMN)
    }
    acquisition = Acquisition(is_3d=kspace.size(READOUT) > 1 or None)
    layout = Layout((*stack.values(), kspace.size(SLICE)), (*stack, SLICE), (0, 0), acquisition=acquisition)
    coils, depth, count = kspace.size(COIL), kspace.size(READOUT), kspace.size(ROW) * kspace.size(COLUMN)
    check_non_cartesian_size(layout.count, coils, count)
    check_limit(coils * depth * count, MAX_PLANE_SAMPLES, "samples in one stack")

    def points_of(where: dict[str, int]) -> np.ndarray:
        found = path.take(where, (READOUT, ROW, COLUMN, _POINT))
        if depth > 1 and not np.ptp(found[..., 2:], axis=0).any():  # only the axis tells the partitions apart
            heights_of(found[0])  # refuses a kz that the axis would hide
            flat = np.broadcast_to(found[..., :2], (depth, *found.shape[1:3], 2))
            heights = (np.arange(depth) - depth // 2)[:, None, None, None] * np.abs(flat).max()
            found = np.concatenate([flat, np.broadcast_to(heights, flat[..., :1].shape)], -1)
        return found.reshape(-1, found.shape[-1])

    length = (
        kspace.size(COLUMN)
        if ROW in kspace.sizes
        else shot_length(points_of(dict.fromkeys(layout.stack_axes, 0))[:count])
    )

    def load(number: int) -> Shots:
        where = dict(zip(layout.stack_axes, map(int, np.unravel_index(number, layout.stack)), strict=True))
        samples = kspace.take(where, (COIL, READOUT, ROW, COLUMN)).reshape(coils, -1, length)
        skipped = np.asarray(~samples.any((0, 2)) & samples.any())
        measured = np.broadcast_to(~skipped[:, None], samples.shape[1:])
        return Shots(samples, points_of(where).reshape(*measured.shape, -1), measured)

    scan = non_cartesian_scan(format_name, layout, load, scaling)
    read_as = ", ".join(
        {ROW: "shots", COLUMN: "samples", READOUT: "partitions", COIL: "coils"}.get(name, name)
        for name in kspace.sizes
    )
    warnings = _misnamed_axes(kspace, path, scan, is_guess=given is None)
    return replace(
        scan, notes=(f"axes read as {read_as}", *scan.notes), warnings=(*apart, *scan.warnings, *warnings)
    )


def _misnamed_axes(kspace: Named, path: Named, scan: ScanReader, *, is_guess: bool) -> Iterator[str]:
    """Judged by the first shots of the middle plane, each sample moved to the nearest point of the grid."""
    where: Where = {name: size // 2 for name, size in kspace.sizes.items() if name != COIL}
    where |= {ROW: slice(max(_PROBED_SAMPLES // kspace.size(COLUMN), 1)), COLUMN: slice(_PROBED_SAMPLES)}
    points = path.take(where, (ROW, COLUMN, _POINT))[..., :2]
    reach = max(scan.layout.image_shape) / 2 / np.abs(path.array.whole()[..., :2]).max()
    cells = np.round(points * reach).astype(int) + _PROBED_SIDE // 2
    inside = ((cells >= 0) & (cells < _PROBED_SIDE)).all(-1)
    places = cells[inside] @ [_PROBED_SIDE, 1]
    counts = np.bincount(places, minlength=_PROBED_SIDE**2).clip(min=1)

    def on_grid(samples: np.ndarray) -> np.ndarray:
        sums = np.zeros((_PROBED_SIDE**2, len(samples)), complex)
        np.add.at(sums, places, samples[:, inside].T)
        return (sums.T / counts).reshape(-1, _PROBED_SIDE, _PROBED_SIDE)

    return misnamed_axes(kspace, where, kspace.take(where, (COIL, ROW, COLUMN)), on_grid, is_guess=is_guess)


def fits(data: Stored, trajectory: Stored) -> bool:
    return any(True for points in coordinates(trajectory) for _ in _matches(points, data.shape))


def _given_names(data: Stored, letters: str | None) -> tuple[str, ...] | None:
    if letters is None:
        return None
    long = [axis for axis, size in enumerate(data.shape) if size != 1 or len(letters) == len(data.shape)]
    names = spelled(letters.lower())
    if len(names) != len(long) or not all(name[:1].strip() for name in names) or COLUMN not in names:
        raise InputError(
            f"--axes {letters} does not fit samples of shape {data.shape}. Give one letter for each axis: "
            "h shots, w samples, c coils, s slices, t frames, e echoes, a averages, "
            "d the partitions of a stack."
        )
    return tuple(dict(zip(long, names, strict=True)).get(axis, "") for axis in range(len(data.shape)))


def _agrees(axes: tuple[int, ...], names: tuple[str, ...]) -> bool:
    matched = {names[axis] for axis in axes}
    return COIL not in matched and COLUMN in matched


def _matches(points: np.ndarray, shape: tuple[int, ...]) -> Iterator[Match]:
    """Axis for axis, or with shots and samples run together on one side."""
    long = [axis for axis, size in enumerate(shape) if size != 1]
    sizes, dimensions = points.shape[:-1], points.shape[-1]
    for axes in itertools.permutations(long, len(sizes)):
        if tuple(shape[axis] for axis in axes) == sizes:
            yield points, axes
    if len(sizes) == 2:
        in_order = np.moveaxis(points, samples_axis(np.nan_to_num(points)), 1).reshape(-1, dimensions)
        yield from ((in_order, (axis,)) for axis in long if shape[axis] == len(in_order))
    if len(sizes) == 1:
        length = shot_length(np.nan_to_num(points))
        for axes in itertools.permutations(long, 2):
            if math.prod(shape[axis] for axis in axes) == len(points) and shape[axes[1]] == length:
                yield points.reshape(-1, length, dimensions), axes


def _is_batch(match: Match, trajectory_shape: tuple[int, ...]) -> bool:
    """Whether samples are torchkbnufft's (batch, coils, samples), and not (shots, coils, samples)."""
    points, axes = match
    if axes != (0, 2):
        return False
    has_its_layout = trajectory_shape == points.swapaxes(1, 2).shape and len(points) != points.shape[2]
    return has_its_layout or shot_length(points[0]) < points.shape[1]


def _unlikeliness(
    rank: int, trajectory_shape: tuple[int, ...], is_bart: bool, match: Match
) -> tuple[float, ...]:
    """Where sizes coincide, the coils stay in their place, and neighbouring axes in order are likeliest."""
    points, axes = match
    takes_the_coils = 3 in axes if is_bart else rank > 3 and {rank - 3, rank - 2, rank - 1} <= set(axes)
    # Read rightly, each shot or frame has the same radii.
    scatter = float(np.linalg.norm(points[..., :2], axis=-1).std(0).mean())
    apart = 0 if _is_batch(match, trajectory_shape) else max(axes) - min(axes)
    return -points[..., 0].size, takes_the_coils, apart, list(axes) != sorted(axes), scatter


def _names(
    shape: tuple[int, ...],
    trajectory_shape: tuple[int, ...],
    match: Match,
    given: tuple[str, ...] | None,
    is_bart: bool,
) -> tuple[str, ...]:
    points, axes = match
    along = samples_axis(points)
    others = sorted(
        (index for index in range(len(axes)) if index != along), key=lambda index: abs(index - along)
    )
    if given:
        names = {axes[along]: COLUMN} | {
            axis: ROW for axis in axes if given[axis] in (ROW, COLUMN) and axis != axes[along]
        }
        return tuple(names.get(axis, name) for axis, name in enumerate(given))
    names = {axes[along]: COLUMN}
    if others and not _is_batch(match, trajectory_shape):
        names[axes[others[0]]] = ROW
    if trajectory_shape[-3:-1] == shape[-2:] == (1, points.shape[along]):  # a single shot
        names[len(shape) - 2] = ROW
    first, last = min(names), max(names)
    for index in others[1:]:
        if points.shape[-1] == 3 and np.ptp(points[..., 2], axis=index).any():
            names[axes[index]] = READOUT
    if is_bart:
        return bart_names(len(shape), names)
    free = [axis for axis, size in enumerate(shape) if size != 1 and axis not in axes]
    if len(between := [axis for axis in free if first < axis < last]) == 1:  # as a scanner records them
        names[between[0]] = COIL
    elif last == len(shape) - 1 and first - 1 not in axes and not between:  # (..., coils, shots, samples)
        names[first - 1] = COIL
    elif len(free) > 1:
        raise InputError(
            f"In samples of shape {shape}, several axes could be the coils. Name the axes in order with "
            "--axes: h shots, w samples, c coils, s slices, t frames, d the partitions of a stack."
        )
    elif free:
        names[free[0]] = COIL
    rest = [axis for axis, size in enumerate(shape) if size != 1 and axis not in names]
    names |= dict(zip(rest, spelled("s" * len(rest)), strict=True))
    return tuple(names.get(axis, "") for axis in range(len(shape)))

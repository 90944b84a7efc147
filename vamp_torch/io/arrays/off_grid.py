"""A scan from an array of samples and its trajectory, whose shapes together tell the axes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import COIL, COLUMN, READOUT, ROW, SLICE, bart_names, spelled
from vamp_torch.io.arrays.shots import Shots, off_grid_scan
from vamp_torch.io.arrays.stored import Named, Stored, in_memory
from vamp_torch.io.arrays.trajectories import Scaling, coordinates, samples_axis, shot_length
from vamp_torch.io.guards import MAX_PLANE_SAMPLES, check_limit, check_off_grid_size
from vamp_torch.io.scan import Layout, Scan

Match = tuple[np.ndarray, tuple[int, ...]]  # points, and the data's axis for each of theirs but the last
_POINT = "coordinate"


def array_off_grid_scan(
    format_name: str,
    data: Stored,
    trajectory: Stored,
    letters: str | None,
    scaling: Scaling,
    *,
    is_bart: bool = False,
) -> Scan:
    given = _given_names(data, letters)
    matches = (match for points in coordinates(trajectory) for match in _matches(points, data.shape))
    matches = (match for match in matches if not given or _agrees(match[1], given))
    best = min(matches, key=partial(_unlikeliness, len(data.shape), is_bart), default=None)
    if best is None:
        raise InputError(
            f"A trajectory of shape {trajectory.shape} does not fit samples of shape {data.shape}. "
            "Give (shots, samples, 2) for (coils, shots, samples), with one point for each sample."
        )
    points, axes = best
    if not np.isfinite(points).all():
        raise InputError("The trajectory holds NaN or infinite values. Repair it.")
    kspace = Named(data, _names(data.shape, points, axes, given, is_bart))
    path = Named(in_memory(points), (*(kspace.names[axis] for axis in axes), _POINT))
    stack = {
        name: size for name, size in kspace.sizes.items() if name not in (SLICE, COIL, READOUT, ROW, COLUMN)
    }
    layout = Layout((*stack.values(), kspace.size(SLICE)), (*stack, SLICE), (0, 0))
    coils, depth, count = kspace.size(COIL), kspace.size(READOUT), kspace.size(ROW) * kspace.size(COLUMN)
    check_off_grid_size(layout.count, coils, count)
    check_limit(coils * depth * count, MAX_PLANE_SAMPLES, "samples in one stack")

    def points_of(where: dict[str, int]) -> np.ndarray:
        found = path.take(where, (READOUT, ROW, COLUMN, _POINT))
        if len(found) < depth:  # one pattern for all partitions
            heights = np.broadcast_to(
                np.arange(depth)[:, None, None, None] - depth // 2, (depth, *found.shape[1:3], 1)
            )
            found = np.concatenate([found[..., :2].repeat(depth, 0), heights * np.abs(found).max()], -1)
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

    scan = off_grid_scan(format_name, layout, load, scaling)
    read_as = ", ".join(
        {ROW: "shots", COLUMN: "samples", READOUT: "partitions", COIL: "coils"}.get(name, name)
        for name in kspace.sizes
    )
    return replace(scan, notes=(f"axes read as {read_as}", *scan.notes))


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
            "h shots, w samples, c coils, s slices, t frames, e echoes, d the partitions of a stack."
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


def _unlikeliness(rank: int, is_bart: bool, match: Match) -> tuple[int, bool, int, bool]:
    """Where sizes coincide, the coils stay in their place, and neighbouring axes in order are likeliest."""
    points, axes = match
    takes_the_coils = 3 in axes if is_bart else rank > 3 and {rank - 3, rank - 2, rank - 1} <= set(axes)
    return -points[..., 0].size, takes_the_coils, max(axes) - min(axes), list(axes) != sorted(axes)


def _names(
    shape: tuple[int, ...],
    points: np.ndarray,
    axes: tuple[int, ...],
    given: tuple[str, ...] | None,
    is_bart: bool,
) -> tuple[str, ...]:
    along = samples_axis(points)
    others = sorted(
        (index for index in range(len(axes)) if index != along), key=lambda index: abs(index - along)
    )
    if given:
        names = {axes[along]: COLUMN} | {
            axis: ROW for axis in axes if given[axis] in (ROW, COLUMN) and axis != axes[along]
        }
        return tuple(names.get(axis, name) for axis, name in enumerate(given))
    names = {axes[along]: COLUMN} | {axes[index]: ROW for index in others[:1]}
    first, last = min(names), max(names)
    for index in others[1:]:
        if points.shape[-1] == 3 and np.ptp(points[..., 2], axis=index).any():
            names[axes[index]] = READOUT
    if is_bart:
        return bart_names(len(shape), names)
    free = [axis for axis, size in enumerate(shape) if size != 1 and axis not in axes]
    if last == len(shape) - 1 and first - 1 not in axes:  # (..., coils, shots, samples)
        names[first - 1] = COIL
    elif len(free) > 1:
        raise InputError(
            f"Of samples of shape {shape}, several axes could be the coils. Name them in order with --axes: "
            "h shots, w samples, c coils, s slices, t frames, d the partitions of a stack."
        )
    elif free:
        names[free[0]] = COIL
    rest = [axis for axis, size in enumerate(shape) if size != 1 and axis not in names]
    names |= dict(zip(rest, spelled("s" * len(rest)), strict=True))
    return tuple(names.get(axis, "") for axis in range(len(shape)))

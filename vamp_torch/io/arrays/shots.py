"""A scan from shots along a trajectory, whichever format holds them. Stacks become planes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.arrays.model_fit import trajectory_warnings
from vamp_torch.io.arrays.planes import finite_samples
from vamp_torch.io.arrays.trajectories import Scaling, spacing, to_cycles
from vamp_torch.io.guards import check_non_cartesian_size, parsing
from vamp_torch.io.scan import Layout, Planes, ScanReader

_OVERSHOOT = 1.5  # cycles per field of view past the matrix, beyond which a sample would alias
_TOLERANCE = 1e-3  # of a trajectory's reach
_WIDEST_VIEW = 1.5  # of an oversampled readout's, this much is solved for: anatomy outside would streak
ONLY_STACKS = "Only 2-D scans, and stacks of one 2-D trajectory at evenly spaced kz, are supported."
SKIPS_PARTITIONS = f"The partitions are unevenly spaced, or some are skipped. {ONLY_STACKS}"
_PATTERN_CHANGES = f"The in-plane trajectory changes from one partition to the next. {ONLY_STACKS}"


class Shots(NamedTuple):
    samples: np.ndarray  # (coils, shots, length)
    points: np.ndarray  # (shots, length, 2 or 3), in the file's units
    measured: np.ndarray  # (shots, length)


def non_cartesian_scan(
    format_name: str,
    layout: Layout,
    load: Callable[[int], Shots],
    scaling: Scaling,
    *,
    oversampling: float | None = None,
    slab: tuple[int, int] | None = None,
) -> ScanReader:
    """`load` gives the shots of each slice or slab in `layout`'s stack, always in one shape.

    With a header's `oversampling`, a wider view than the image's is solved for if that or the spacing of
    the samples calls for one. `slab` is a stack's stated number of partitions, and how many planes to keep.
    """

    @lru_cache(maxsize=1)
    def partitions(number: int) -> tuple[Shots, np.ndarray]:
        with parsing():
            return _by_partition(load(number))

    first, heights = partitions(0)
    coils, shots, length = first.samples.shape[1:]
    depth = len(heights) if abs(heights[0] + heights[-1]) <= 1.01 else 2 * math.ceil(np.abs(heights).max())
    depth, kept = slab if slab and slab[0] >= depth > 1 else (depth, depth)
    used = first.points[first.measured.any(1)]
    factors, shape, note = to_cycles(used, scaling)
    step, is_straight = spacing(used * factors)
    # Along a spiral, the gaps between its turns limit the view.
    widen = min(max(oversampling, 1 / step if is_straight else 1), _WIDEST_VIEW) if oversampling else 1
    matrix = shape if widen < 1.1 else (2 * round(widen * shape[0] / 2), 2 * round(widen * shape[1] / 2))
    factors = (factors * matrix / shape).astype(np.float32)
    slices, layout = layout.stack[-1], replace(layout, image_shape=shape)
    if depth > 1:
        leading = dict(zip((*layout.stack_axes[:-1], "slab"), layout.stack, strict=True))
        leading = {name: size for name, size in leading.items() if size > 1}
        layout = replace(layout, stack=(*leading.values(), kept), stack_axes=(*leading, SLICE))
    check_non_cartesian_size(layout.count, coils, shots * length)

    def plane(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found, its_heights = partitions(number // kept)
        if found.samples.shape != first.samples.shape:
            raise InputError(f"The volumes do not all have the same partitions. {ONLY_STACKS}")
        wave = np.exp(2j * np.pi * its_heights * (number % kept - kept // 2) / depth) / depth**0.5
        wave *= (math.prod(shape) / math.prod(matrix)) ** 0.5  # a wider view leaves the image as bright
        points = (found.points * factors).astype(np.float32)
        inside = found.measured & (np.abs(points) <= np.array(matrix) / 2 + _OVERSHOOT).all(-1)
        return (
            np.tensordot(wave.astype(np.complex64), found.samples, 1) * inside,
            inside,
            points * inside[..., None],
        )

    def read(start: int, stop: int) -> Planes:
        planes = [plane(number) for number in range(start, min(stop, layout.count))]
        kspace, mask, points = (np.stack(each) for each in zip(*planes, strict=True))
        return Planes(kspace, mask, trajectory=points)

    _, inside, points = plane(0)
    if not inside.any():
        raise InputError(
            "No sample lies inside the k-space of the image matrix. Check --matrix and --trajectory-units."
        )
    notes = [note, *[f"a stack of {len(heights)} partitions"] * (depth > 1)]
    middle = partitions(slices // 2)[0]
    strongest = middle.samples[np.abs(middle.samples).max((1, 2, 3)).argmax()]
    warnings = list(trajectory_warnings(strongest, middle.points * factors * shape / matrix, middle.measured))
    if (share := 1 - inside.sum() / first.measured.sum()) > 0.05:
        warnings.append(
            f"{share:.0%} of the samples lie outside the k-space of the image matrix, and are left out. "
            "Check --matrix and the trajectory's units."
        )
    if np.abs(points / matrix).max() < 0.2:
        warnings.append(
            "The samples fill only the centre of the image matrix's k-space. "
            "Check --matrix and --trajectory-units."
        )
    return ScanReader(
        format_name,
        layout,
        coils,
        (shots, length),
        read,
        matrix,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def heights_of(points: np.ndarray) -> np.ndarray:
    """The kz of each of the (shots, length, 2 or 3) points' shots, or zeros if they state none."""
    third, radii = points[..., 2:], np.linalg.norm(points[..., :2], axis=-1)
    if (
        not (third.size and radii.any())
        or not np.ptp(third, axis=1).max() > _TOLERANCE * np.abs(points[..., :2]).max()
    ):
        return third[:, 0].sum(1)
    # Density weights are never negative, and start low in every shot. Shots that tilt reach unlike far.
    reaches, lowest, highest = (each[radii.any(1)] for each in (radii.max(1), third.min(1), third.max(1)))
    tilt = np.ptp(reaches) > 0.1 * reaches.max() and np.ptp(highest) > 0.1 * highest.max()
    if third.min() < 0 or tilt or np.ptp(lowest) > 0.5 * highest.max():
        raise InputError(f"The trajectory is truly 3-D: kz changes during a shot. {ONLY_STACKS}")
    return np.zeros(len(points))


def _by_partition(shots: Shots) -> tuple[Shots, np.ndarray]:
    """The samples with a first axis of partitions, the points that they share, and each one's kz in steps."""
    if not np.isfinite(shots.points).all():
        raise InputError("The trajectory holds NaN or infinite values. Replace them with finite coordinates.")
    samples, points = finite_samples(shots.samples, shots.measured), shots.points[..., :2]
    heights, tolerance = heights_of(shots.points), _TOLERANCE * np.abs(points).max()
    if np.ptp(heights) <= tolerance:
        return Shots(samples[None], points, shots.measured), np.zeros(1)
    order = np.argsort(heights, kind="stable")
    groups = [
        np.sort(group) for group in np.split(order, np.flatnonzero(np.diff(heights[order]) > tolerance) + 1)
    ]
    levels = np.array([heights[group[0]] for group in groups])
    # Partitions of zeros at either end are the padding of partial Fourier.
    filled = np.flatnonzero([shots.measured[group].any() for group in groups])
    is_even = len(groups) > 1 and np.allclose(np.diff(levels), levels[1] - levels[0], rtol=0.05)
    if not is_even or (np.diff(filled) > 1).any():
        raise InputError(SKIPS_PARTITIONS)
    shared = points[groups[0]]
    if any(len(group) != len(shared) or np.abs(points[group] - shared).max() > tolerance for group in groups):
        raise InputError(_PATTERN_CHANGES)
    masks = np.stack([shots.measured[groups[index]] for index in filled])
    if masks.all(0).sum() < 0.5 * masks.any(0).sum():
        raise InputError(_PATTERN_CHANGES)
    levels = levels / np.diff(levels).mean()
    levels = levels if levels[0] < 0 else levels - levels[len(levels) // 2]  # counted from the first
    return Shots(np.stack([samples[:, group] for group in groups]), shared, np.asarray(masks.all(0))), levels

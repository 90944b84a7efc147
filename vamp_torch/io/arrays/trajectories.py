"""Trajectories as other tools store them: their layout, their units and the matrix that they imply."""

import math
from dataclasses import dataclass

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.guards import MAX_MATRIX, MAX_SHOT_SAMPLES, check_limit

UNITS = {"fov": "cycles per field of view", "pixel": "cycles per pixel", "radians": "radians per pixel"}
_MOST_NUMBERS = 24 * MAX_SHOT_SAMPLES
# How far a trajectory reaches in each unit. Between these ranges the unit cannot be told.
_REACHES = {"pixel": (0.2, 0.75), "radians": (2.2, 3.8), "fov": (7.0, math.inf)}
# Cycles per field of view between two samples. A longer step betrays physical units.
_LONGEST_SPOKE_STEP, _LONGEST_STEP = 1.5, 3
_SHORTEST_SHOT = 16


@dataclass(frozen=True)
class Scaling:
    """What the user, or else the header, says about a trajectory."""

    units: str | None = None
    matrix: tuple[int, int] | None = None
    # A unit that the header bears out, and its factors to cycles per field of view.
    by_header: tuple[str, tuple[float, ...]] | None = None


def coordinates(trajectory: Stored) -> list[np.ndarray]:
    """The ways to read an array as (..., 2 or 3) points, without its axes of size 1."""
    check_limit(math.prod(trajectory.shape), _MOST_NUMBERS, "numbers in the trajectory")
    if not trajectory.is_numeric:
        raise InputError("The trajectory is not numeric. Give an array of coordinates.")
    values = trajectory.whole().squeeze()
    if np.iscomplexobj(values) and values.imag.any():
        return [np.stack([values.real, values.imag], -1).astype(np.float32)]
    places = (-1, 0, 1) if values.ndim == 3 else (-1, 0)  # torchkbnufft has (batch, 2, samples)
    fitting = [axis for axis in places if values.ndim > 1 and values.shape[axis] in (2, 3)]
    return [np.moveaxis(values.real, axis, -1).astype(np.float32) for axis in fitting]


def looks_like_trajectory(array: Stored) -> bool:
    """Whether it holds smooth curves that each pass the origin and reach far from it."""
    if not array.is_planar or math.prod(array.shape) > _MOST_NUMBERS:
        return False
    if array.kind != "c" and not {2, 3} & set(array.shape):
        return False
    for points in coordinates(array):
        if max(points.shape[:-1]) >= _SHORTEST_SHOT and np.isfinite(points).all():
            curves = np.moveaxis(points[..., :2], samples_axis(points), -2).astype(float)
            radii = np.linalg.norm(curves, axis=-1)
            steps, bends = (np.median(np.linalg.norm(np.diff(curves, n, axis=-2), axis=-1)) for n in (1, 2))
            spans = (radii.min(-1) < 0.05 * radii.max()) & (radii.max(-1) > 0.6 * radii.max())
            if bends < 0.5 * steps and spans.all() and np.median(radii) > 0.15 * radii.max():
                return True
    return False


def samples_axis(points: np.ndarray) -> int:
    """The axis along which the points sweep from near the centre to far from it."""
    radii = np.linalg.norm(points[..., :2], axis=-1)
    return max(range(radii.ndim), key=lambda axis: float(np.median(np.ptp(radii, axis=axis))))


def shot_length(points: np.ndarray) -> int:
    """Of (samples, 2 or 3) points in the order of their measurement: the period of their radius."""
    radii = np.linalg.norm(points[:, :2], axis=1)
    lengths = np.arange(_SHORTEST_SHOT, len(radii) // 2 + 1)
    for length in lengths[len(radii) % lengths == 0].tolist():
        if np.ptp(radii.reshape(-1, length), axis=0).max() < 0.05 * np.ptp(radii[:length]):
            return length
    return len(radii)


def spacing(points: np.ndarray) -> tuple[float, bool]:
    """Of (shots, samples, 2) points: the usual step between samples, and whether the shots are straight."""
    moves = np.diff(points, axis=1)
    lengths = np.linalg.norm(moves, axis=-1)
    if not (moving := lengths > 0).any():
        return 0, False
    # Discarded samples repeat a point.
    means = moves.sum(1, keepdims=True) / moving.sum(1).clip(min=1)[:, None, None]
    step = float(np.median(lengths[moving]))
    return step, bool(np.linalg.norm(moves - means, axis=-1)[moving].mean() < 0.3 * step)


def units_of(points: np.ndarray, scaling: Scaling) -> str:
    if not np.isfinite(reach := float(np.abs(points).max())):
        raise InputError("The trajectory holds NaN or infinite values. Replace them with finite coordinates.")
    if scaling.by_header:
        return "fov"
    inferred = (name for name, (low, high) in _REACHES.items() if low <= reach <= high)
    if (units := scaling.units or next(inferred, None)) is None or reach == 0:
        raise InputError(
            f"The trajectory reaches {reach:.3g}, from which its units cannot be inferred. "
            "Scale it to cycles per field of view, or give --trajectory-units and --matrix."
        )
    return units


def to_cycles(points: np.ndarray, scaling: Scaling) -> tuple[np.ndarray, tuple[int, int], str]:
    """For (shots, samples, 2) points: the factors to cycles per field of view, the matrix, and a note."""
    reach, (step, is_straight) = float(np.abs(points).max()), spacing(points)
    units = units_of(points, scaling)
    name, matrix = UNITS[units], scaling.matrix
    if units != "fov":
        turn = 1 if units == "pixel" else 2 * np.pi
        if matrix is None and not is_straight:
            raise InputError(
                f"A trajectory in {name} does not determine the size of the image. Give --matrix N."
            )
        matrix = matrix or (_usual_side(turn / step),) * 2  # the field of view that a spoke supports
        factors = np.array(matrix) / turn
    elif scaling.by_header:
        name, factors = scaling.by_header[0], np.array(scaling.by_header[1])
    elif scaling.units is None and step > (_LONGEST_SPOKE_STEP if is_straight else _LONGEST_STEP):
        if matrix is None:
            raise InputError(
                f"The trajectory moves {step:.3g} between samples, so its units seem to be physical. "
                "Give --matrix N to have it scaled to that image size."
            )
        name, factors = "physical units, scaled to fill the matrix", np.array(matrix) / (2 * reach)
    else:
        factors = np.ones(2)
    matrix = matrix or _matrix_around(points * factors)
    check_limit(max(matrix), MAX_MATRIX, "pixels along one side of a non-Cartesian image")
    inferred = ["" if given else " (inferred)" for given in (scaling.units, scaling.matrix)]
    return (
        factors,
        matrix,
        f"trajectory in {name}{inferred[0]}; matrix {matrix[0]} x {matrix[1]}{inferred[1]}",
    )


def _matrix_around(points: np.ndarray) -> tuple[int, int]:
    """Square, unless many shots show that the two axes reach unlike distances."""
    rows, columns = 2 * np.abs(points).max((0, 1))
    if len(points) >= 8 and max(rows, columns) > 1.15 * min(rows, columns):
        return _usual_side(rows), _usual_side(columns)
    outermost = 2 * float(np.linalg.norm(points, axis=-1).max())
    side = _usual_side(outermost if outermost < 1.15 * max(rows, columns) else max(rows, columns))
    return side, side


def _usual_side(span: float) -> int:
    """Trajectories stop a sample short of the edge, or overshoot it, so 127 or 129 stands for 128."""
    usual = 8 * round(span / 8)
    return usual if usual and -1.5 <= usual - span <= 2.01 else 2 * math.ceil(span / 2 - 0.01)

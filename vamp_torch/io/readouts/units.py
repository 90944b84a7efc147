"""The unit of a scanner's trajectory. MRD fixes none, but its header says how far one should reach."""

import numpy as np

from vamp_torch.io.arrays.trajectories import UNITS, spacing
from vamp_torch.io.readouts.recording import Recording

_MILLIMETRES = {"metre": 1000, "millimetre": 1, "centimetre": 10}
_FITS, _TIE = 0.1, 0.02  # the share by which the reach may miss the matrix, and within which two units tie
_LEAST_PER_METRE = 7  # the reach of a trajectory in cycles per metre


def header_unit(
    points: np.ndarray,
    recording: Recording,
    matrix: tuple[int, int] | None,
    *,
    is_fov: bool,
    is_pulseqs: bool,
) -> tuple[str, tuple[float, ...]] | None:
    """The unit in which the points just fill `matrix`, and its factors to cycles over the image's two axes.

    With None, their reach tells the unit. `is_fov` says that they count cycles over some field of view.
    """
    encoded, recon = (np.array(space.field_of_view[1::-1]) for space in (recording.encoded, recording.recon))
    view, (step, is_straight) = np.where(recon > 0, recon, encoded), spacing(points)
    units = {UNITS["fov"]: np.ones(2)}  # the likeliest first
    if matrix and not recording.is_pulseq:  # whose matrix may be a placeholder, and fit some unit by chance
        if not is_fov:
            units |= {UNITS["pixel"]: np.array(matrix), UNITS["radians"]: np.array(matrix) / (2 * np.pi)}
        if view.all():
            units |= _by_lengths(view, np.where(encoded > 0, encoded, view), is_fov=is_fov)
        # Spokes with a sample on each cycle count over their own view, which a header may not state.
        if is_straight and abs(step - 1) < 0.05:
            ratio = max(1, round(4 * np.abs(points).max() / max(matrix)) / 2)
            units["cycles per field of view of the spokes"] = np.ones(2) / ratio
    misses = {name: _miss(2 * points * factors / matrix) for name, factors in units.items()} if matrix else {}
    if (least := min(misses.values(), default=np.inf)) < _FITS:
        name = next(name for name, miss in misses.items() if miss < least + _TIE)
        return None if name in (UNITS["pixel"], UNITS["radians"]) else (name, tuple(units[name]))
    may_be_physical = np.abs(points).max() >= _LEAST_PER_METRE and (step > 1.05 or not is_straight)
    if is_pulseqs and may_be_physical and view.all() and not is_fov:
        return "cycles per metre", tuple(view / _MILLIMETRES["metre"])
    return None


def _by_lengths(view: np.ndarray, encoded: np.ndarray, *, is_fov: bool) -> dict[str, np.ndarray]:
    """The units that count over a length, given the fields of view along rows and columns."""
    units = {
        "cycles per encoded field of view": view / encoded,
        "cycles per encoded field of view along x": view / encoded[1],
        "cycles per field of view along x": view / view[1],
    }
    for name, length in () if is_fov else _MILLIMETRES.items():
        units |= {f"cycles per {name}": view / length, f"radians per {name}": view / length / (2 * np.pi)}
    return units


def _miss(points: np.ndarray) -> float:
    """How far points are from filling the unit disc or square. A few shots reach unlike far on the axes."""
    reaches = np.abs(points).max((0, 1)).clip(min=1e-6)
    size = np.abs(np.log([np.linalg.norm(points, axis=-1).max(), reaches.max()])).min()
    return float(size + 0.1 * max(abs(np.log(reaches[0] / reaches[1])) - 0.15, 0))

"""Whether readouts that are merely numbered as they came are the lines of one image, in order."""

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.plausibility import is_radial
from vamp_torch.io.guards import needs_trajectory
from vamp_torch.io.readouts.recording import Load

_REMEDY = "Label the readouts in the sequence (LIN, ECO, SLC), or sort them into an array and give that."
_MOST_READOUTS = 4096
_LONGEST_PERIOD = 8
_ALTERNATION = 0.25


def line_energies(readouts: np.ndarray, load: Load) -> np.ndarray:
    return np.nan_to_num([np.square(np.abs(samples), dtype=float).sum() for samples in load(readouts)])


def energies_of(readouts: np.ndarray, load: Load) -> np.ndarray:
    """(readouts, samples), for those of the usual length."""
    return np.square(np.abs(_usual_lines(readouts, load)), dtype=float).sum(1)


def _usual_lines(readouts: np.ndarray, load: Load) -> np.ndarray:
    usual = readouts["samples"] == np.sort(readouts["samples"])[len(readouts) // 2]
    return np.nan_to_num(np.stack(list(load(readouts[usual][:_MOST_READOUTS]))))


def check_order(readouts: np.ndarray, load: Load) -> None:
    """Refuse spokes, EPI, and several images that run into one another."""
    lines = _usual_lines(readouts, load)
    length = lines.shape[2]
    energy = np.square(np.abs(lines), dtype=float).sum(1)
    if is_radial(energy):
        raise needs_trajectory("every readout passes through the centre of k-space")
    # Neighbouring lines of one image have similar projections.
    shapes = np.linalg.norm(np.fft.fft(lines.astype(complex)), axis=1)
    shapes -= shapes.mean(1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(min=1e-300)
    alike = (shapes[1:] * shapes[:-1]).sum(1)
    if (shapes[1:] * np.roll(shapes[:-1, ::-1], 1, 1)).sum(1).mean() > alike.mean() + _ALTERNATION:
        raise InputError(
            "The lines alternate in direction, as in EPI, which is not supported. "
            "Correct its ghosts, and give an array."
        )
    if period := _period(alike, np.log(energy.sum(1) + 1e-300)):
        raise InputError(
            f"The readouts interleave {period} echoes or slices, with no counter for them. {_REMEDY}"
        )
    if len(readouts) >= 1.9 * length or _has_several_peaks(energy.sum(1)):
        raise InputError(
            f"The {len(readouts)} readouts are not the lines of one image in order, and no counter tells "
            f"their echoes, slices or places apart. {_REMEDY}"
        )


def _period(alike: np.ndarray, levels: np.ndarray) -> int:
    """After how many readouts a pattern in their likeness or their strength repeats, or 0."""
    for period in range(2, min(_LONGEST_PERIOD, len(alike) // 16) + 1):
        for values, least in ((alike, 0.06), (np.diff(levels), 0.3)):
            rows = values[: len(values) // period * period].reshape(-1, period)
            rows = rows - rows.mean(1, keepdims=True)
            uncertainty = rows.std(0).max() / len(rows) ** 0.5
            if np.ptp(rows.mean(0)) > max(least, 8 * uncertainty):
                return period
    return 0


def _has_several_peaks(energies: np.ndarray) -> bool:
    strong = np.flatnonzero(energies > 0.1 * energies.max())
    between = energies[strong[0] : strong[-1] + 1]
    return bool(np.ptp(strong) > len(energies) / 4 and np.median(between) < 0.02 * energies.max())

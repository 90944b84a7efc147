"""Whether readouts that are merely numbered as they came are the lines of one image, in order."""

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.peaks import NO_PHASE_ENCODING, energy_of, lacks_phase_encoding
from vamp_torch.io.readouts.recording import Load

_REMEDY = (
    "Label the readouts in the sequence (LIN, ECO, SLC), or sort them into an array and give that instead."
)
_MOST_READOUTS = 4096
_LONGEST_PERIOD = 8


def line_energies(readouts: np.ndarray, load: Load) -> np.ndarray:
    return np.nan_to_num([np.square(np.abs(samples), dtype=float).sum() for samples in load(readouts)])


def usual_lines(readouts: np.ndarray, load: Load) -> tuple[np.ndarray, np.ndarray]:
    """The readouts of the usual length, and their (coils, readouts, samples)."""
    usual = readouts[readouts["samples"] == np.sort(readouts["samples"])[len(readouts) // 2]][:_MOST_READOUTS]
    lines = np.nan_to_num(np.stack(list(load(usual)), 1), posinf=0, neginf=0)
    lines[..., : usual["first"][0]] = lines[..., max(usual["stop"][0], 0) :] = 0
    return usual, lines


def check_order(lines: np.ndarray, count: int) -> None:
    """Refuse spokes, and several images that run into one another, among the first of `count` readouts."""
    energy = energy_of(lines)
    if lacks_phase_encoding(energy):
        raise InputError(NO_PHASE_ENCODING)
    # Neighbouring lines of one image have similar projections.
    shapes = np.linalg.norm(np.fft.fft(lines.astype(complex)), axis=0)
    shapes -= shapes.mean(1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(min=1e-300)
    alike = (shapes[1:] * shapes[:-1]).sum(1)
    if period := _period(alike, np.log(energy.sum(1) + 1e-300)):
        raise InputError(
            f"The readouts interleave {period} echoes or slices, with no counter for them. {_REMEDY}"
        )
    if count >= 1.9 * lines.shape[2] or _has_several_peaks(energy.sum(1)):
        raise InputError(
            f"The {count} readouts are not the lines of one image in order, and no counter tells their "
            f"echoes, slices or lines apart. {_REMEDY}"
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

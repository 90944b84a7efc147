"""Readouts that share all their counters. True averages are brought into phase, and others kept apart."""

from dataclasses import replace
from functools import cache

import numpy as np

from vamp_torch.io.arrays.averages import KEPT_APART, REPEAT, gains_of, scatter_of, would_cancel
from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.readouts.recording import Recording, numbered, places_in_groups
from vamp_torch.io.scan import TOLERANCE_MM

_PROBED_LINES = 16
# The share of the signal's energy by which repeats may differ, if no counter calls them averages; and
# the same where the header lists an echo time for each.
_MOST_SCATTER, _MOST_SCATTER_OF_ECHOES = 0.01, 0.001
_LEAST_SHIFT_MM, _LEAST_TILT = 1.0, 0.03


def with_true_averages(recording: Recording, *, is_cartesian: bool) -> Recording:
    readouts = recording.readouts
    if not (readouts["average"].any() or _occurrences(recording)[readouts["image"]].any()):
        return recording
    recording = _apart_by_place(recording)
    if not np.ptp(readouts["line"][readouts["image"]]):  # then nothing says which readouts are repeats
        return recording
    recording = _apart_by_samples(recording, is_cartesian=is_cartesian)
    # Spokes that share a line counter need not share their angle.
    unlabelled = _occurrences(recording, readouts["average"]) * is_cartesian
    return _in_phase(recording, numbered(readouts["average"], unlabelled))


def _occurrences(recording: Recording, *more: np.ndarray) -> np.ndarray:
    """How many readouts of its line came before each one."""
    readouts = recording.readouts
    keys = (recording.image_numbers(), readouts["image"], readouts["line"], readouts["partition"])
    return places_in_groups(numbered(*keys, *more))


def _apart_by_place(recording: Recording) -> Recording:
    """Lines that are measured again elsewhere are another slice. One that follows motion repeats none."""
    readouts, thickness = recording.readouts, recording.recon.field_of_view[2]
    geometry = np.nan_to_num(np.hstack([readouts["position"], readouts["directions"][:, 2]]), False, 0, 0, 0)
    places = numbered(*np.round(geometry.astype(float) / ([TOLERANCE_MM] * 3 + [_LEAST_TILT] * 3)).T)
    chosen = recording.middle_image()
    _, firsts, counts = np.unique(places[chosen], return_index=True, return_counts=True)
    shift, tilt = np.linalg.norm(np.ptp(geometry[chosen[firsts]], axis=0).reshape(2, 3), axis=1)
    lines = numbered(readouts["line"][chosen], readouts["partition"][chosen])
    visits = np.bincount(np.unique(np.stack([lines, places[chosen]]), axis=1)[0])
    is_near = shift < min(_LEAST_SHIFT_MM, thickness / 4 or _LEAST_SHIFT_MM) and tilt < _LEAST_TILT
    if is_near or counts.min() < 2 or visits.max() < len(counts):
        return recording
    slices = recording.counters[SLICE].astype(int)
    pairs = numbered(slices, places)
    ranks = places_in_groups(slices[np.unique(pairs, return_index=True)[1]])[pairs]
    return replace(
        recording,
        counters=recording.counters | {SLICE: slices + ranks * (slices.max() + 1)},
        notes=(*recording.notes, "slices without a counter, told apart by their positions"),
    )


def _apart_by_samples(recording: Recording, *, is_cartesian: bool) -> Recording:
    readouts = recording.readouts
    unlabelled = _occurrences(recording, readouts["average"])
    if (repeats := _whole_repeats(recording, unlabelled)) is not None:
        times = {time for time in recording.acquisition.echo_times if time}
        may_be_echoes = len(times) == len(repeats) and not np.ptp(recording.counters["contrast"])
        if may_be_echoes and scatter_of(repeats) > _MOST_SCATTER_OF_ECHOES:
            note = f"{len(repeats)} echoes without a counter, taken in the order of their measurement"
            counters = recording.counters | {"contrast": unlabelled}
            recording = replace(recording, counters=counters, notes=(*recording.notes, note))
        elif is_cartesian and scatter_of(repeats * _turns(repeats)[:, None, None, None]) > _MOST_SCATTER:
            recording = _kept_apart(recording, unlabelled)
    repeats = _whole_repeats(recording, readouts["average"]) if is_cartesian else None
    if repeats is not None and would_cancel(repeats):
        return _kept_apart(recording, readouts["average"])
    return recording


def _kept_apart(recording: Recording, repeats: np.ndarray) -> Recording:
    counters = {name: counter for name, counter in recording.counters.items() if name != REPEAT}
    repeats = numbered(recording.counters.get(REPEAT, repeats), repeats)
    warnings = tuple(dict.fromkeys([*recording.warnings, KEPT_APART]))
    return replace(recording, counters={REPEAT: repeats, **counters}, warnings=warnings)


def _whole_repeats(recording: Recording, repeats: np.ndarray) -> np.ndarray | None:
    """The central samples of the middle image's repeats, unless they are only a few extra lines."""
    chosen = recording.middle_image()
    counts = np.unique(repeats[chosen], return_counts=True)[1]
    if len(counts) < 2 or np.sort(counts)[-2] < counts.max() / 2:
        return None
    return recording.central_lines(chosen, repeats[chosen], _PROBED_LINES)


def _turns(repeats: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
    return np.exp(-1j * np.angle(gains_of(repeats, reference))).astype(np.complex64)


def _reference_for(recording: Recording, chosen: np.ndarray) -> np.ndarray | None:
    """The central reference lines of a 2-D slice whose averages together have every line."""
    readouts, slices = recording.readouts, recording.counters[SLICE]
    found = np.flatnonzero(~readouts["image"] & (slices == slices[chosen[0]]))
    if not len(found) or recording.reference_space or readouts["partition"].any():
        return None
    are_whole = all((np.diff(np.unique(readouts["line"][each])) == 1).all() for each in (chosen, found))
    are_alike = not np.ptp(readouts["coils"][np.r_[chosen, found]])
    return recording.central_lines(found, 0 * found, _PROBED_LINES)[0] if are_whole and are_alike else None


def _in_phase(recording: Recording, repeats: np.ndarray) -> Recording:
    is_separate = ~recording.readouts["image"] & bool(recording.separate_reference)
    images = numbered(recording.image_numbers(), is_separate)

    @cache
    def turns(image: int) -> dict[int, np.complex64]:
        chosen = np.flatnonzero(images == image)
        central = recording.central_lines(chosen, repeats[chosen], _PROBED_LINES)
        found = _turns(central, _reference_for(recording, chosen))
        return dict(zip(np.unique(repeats[chosen]).tolist(), found, strict=True))

    if not repeats.any():
        return recording
    return recording.corrected(lambda index, samples: samples * turns(images[index])[repeats[index]])

"""What holds for twix and MRD alike: the scans to refuse, their directions, and how far to trust a header."""

from dataclasses import replace

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.epi import ALTERNATES, is_epi
from vamp_torch.io.arrays.model_fit import energy_of, lacks_phase_encoding
from vamp_torch.io.guards import needs_trajectory, quoted
from vamp_torch.io.readouts.order import check_order, line_energies, usual_lines
from vamp_torch.io.readouts.recording import Recording, Space

_EPI_REMEDY = "Correct its Nyquist ghosts, and give the k-space as an array."
IS_EPI = f"This is an EPI scan, which is not supported. {_EPI_REMEDY}"
_AXES = ("line", "partition")
_FEWEST_LINES = 16  # to judge by the samples
_CLEAR_PEAK = 20  # times the median line's energy
_FAR = 0.1  # of the lines' span
_MOST_OVERSAMPLING = 8
_IN_ORDER = "no line counters: lines taken in the order of their measurement"


def refuse_unsupported(recording: Recording, *, is_non_cartesian: bool) -> None:
    image = recording.readouts["image"]
    if recording.is_multiband:
        raise InputError("Simultaneous multi-slice scans are not supported. Separate the slices first.")
    if len(counts := np.unique(recording.readouts["coils"][image])) > 1:
        raise InputError(
            f"The readouts have from {counts[0]} to {counts[-1]} coils. "
            "Export each coil selection as a separate file."
        )
    # Bipolar echoes are each read one way; EPI reads one echo both ways.
    echoes, backwards = recording.counters["contrast"][image], recording.readouts["reversed"][image]
    alternates = not is_non_cartesian and np.intersect1d(echoes[backwards], echoes[~backwards]).size
    if "epi" in recording.pattern.lower() or alternates:
        raise InputError(IS_EPI)


def oriented(recording: Recording, *, is_3d: bool) -> Recording:
    """Siemens' directions assume a forward FFT, so after an inverse one the indices run against them."""
    if not recording.is_siemens:
        return recording
    readouts = recording.readouts.copy()
    readouts["directions"][:, : 3 if is_3d else 2] *= -1
    return replace(recording, readouts=readouts)


def on_the_grid(recording: Recording) -> Recording:
    """With lines and partitions counted from the centre, and a matrix that the samples bear out."""
    if recording.pattern:
        raise needs_trajectory(f"its header says {quoted([recording.pattern])}")
    recording = _with_line_counters(recording)
    first = first_image(recording)
    lines = first["line"]
    unlabelled = not first["centre_line"].any() and np.array_equal(lines, lines[0] + np.arange(len(lines)))
    doubted = recording.is_pulseq or len(lines) > recording.encoded.matrix[1] or _IN_ORDER in recording.notes
    central, samples = usual_lines(_central_lines(recording), recording.load)
    # Spokes may go back and forth too.
    if is_epi(samples, central["line"]) and not lacks_phase_encoding(energy_of(samples)):
        raise InputError(f"{ALTERNATES} {_EPI_REMEDY}")
    if unlabelled and doubted:
        check_order(samples, len(first))
    for axis in _AXES:
        recording = _centred(recording, axis)
    return oriented(_with_true_matrix(recording), is_3d=bool(np.ptp(first["partition"])))


def first_image(recording: Recording) -> np.ndarray:
    chosen = recording.readouts["image"]
    for counter in recording.counters.values():
        chosen = chosen & (counter == counter[np.argmax(chosen)])
    return np.asarray(recording.readouts[chosen])


def _with_line_counters(recording: Recording) -> Recording:
    readouts = recording.readouts.copy()
    if np.ptp(readouts["line"][readouts["image"]]):
        return recording
    if len(first_image(recording)) < _FEWEST_LINES:
        raise InputError(
            "All readouts have the same line counter, so they form no image. Give an imaging scan."
        )
    keys = np.stack([*recording.counters.values(), readouts["partition"]], 1)
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(groups, kind="stable")
    readouts["line"][order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    readouts["centre_line"] = 0
    return replace(recording, readouts=readouts, notes=(*recording.notes, _IN_ORDER))


def _centred(recording: Recording, axis: str) -> Recording:
    readouts, notes = recording.readouts.copy(), recording.notes
    counter, stated, image = readouts[axis], readouts[f"centre_{axis}"], readouts["image"]
    declared, end = int(recording.encoded.matrix[1 + _AXES.index(axis)]), int(counter[image].max()) + 1
    middle = declared // 2 if end <= declared and not recording.is_pulseq else end // 2
    counts_from_zero = (~image).any() and counter[~image].min() == 0 and counter[~image].max() < 0.75 * end
    counter -= np.where(stated > 0, stated, middle)
    # A separate reference scan may count its own lines from 0.
    is_apart = recording.separate_reference is not False and not (image & readouts["reference"]).any()
    if is_apart and (~image).any() and (counts_from_zero or counter[~image].max() < -1):
        counter[~image] -= (counter[~image].min() + counter[~image].max() + 1) // 2
    recording = replace(recording, readouts=readouts)
    if echo := _far_echo(recording, axis):
        fits = np.abs(counter[image] - echo).max() <= declared // 2
        if fits or not stated[image].any():
            counter[image | (not is_apart)] -= echo
            notes += (f"the centre is where the samples peak, {echo:+d} {axis}s from the header's",)
    return replace(recording, notes=notes)


def _central_lines(recording: Recording) -> np.ndarray:
    first = first_image(recording)
    return np.asarray(first[first["partition"] == np.sort(first["partition"])[len(first) // 2]])


def _far_echo(recording: Recording, axis: str) -> int:
    """The place of a clear peak that lies far from the stated centre, or else 0."""
    if axis == "line":
        first = _central_lines(recording)
    else:
        first = first_image(recording)
        first = first[np.abs(first["line"]) == np.abs(first["line"]).min()]
    if len(np.unique(first[axis])) < _FEWEST_LINES:
        return 0
    energies = line_energies(first, recording.load)
    peak = int(first[axis][np.argmax(energies)])
    # A spike stands alone, whereas an echo has strong neighbours.
    second = int(first[axis][np.argsort(energies)[-2]])
    is_clear = energies.max() > _CLEAR_PEAK * np.median(energies) and abs(second - peak) <= 8
    return peak if is_clear and abs(peak) > max(4, _FAR * np.ptp(first[axis])) else 0


def _with_true_matrix(recording: Recording) -> Recording:
    """Where the header's size is a placeholder, the samples set it."""
    image = recording.readouts[recording.readouts["image"]]
    encoded, recon = (
        list(map(list, (space.matrix, space.field_of_view))) for space in (recording.encoded, recording.recon)
    )
    spans = [int(image["samples"].max()), *(2 * int(np.abs(image[axis]).max()) for axis in _AXES)]
    filled = [
        True,
        *(len(np.unique(image[axis])) > span / 8 for axis, span in zip(_AXES, spans[1:], strict=True)),
    ]
    notes = recording.notes
    for index, (span, declared) in enumerate(zip(spans, recording.encoded.matrix, strict=True)):
        too_small, unlike = (
            span > 1.5 * declared,
            recording.is_pulseq and not 0.95 * declared <= span <= declared,
        )
        if span and declared and filled[index] and (too_small or unlike):
            encoded[0][index] = recon[0][index] = span
            encoded[1][index] = recon[1][index] or encoded[1][index]
            notes = (*recording.notes, "the header's matrix is a placeholder: the samples set the size")
    if notes != recording.notes and spans[1] and all(encoded[1][:2]):
        # Such a header does not tell of oversampling either, and square pixels are likelier than halved ones.
        ratio = round(encoded[0][0] / encoded[1][0] * encoded[1][1] / encoded[0][1])
        if 1 < ratio <= _MOST_OVERSAMPLING:
            encoded[1][0] = recon[1][0] = ratio * encoded[1][0]
            notes += (f"the readout is taken to be oversampled {ratio} times, and kept whole",)
    spaces = [Space(*map(tuple, space)) for space in (encoded, recon)]
    return replace(recording, encoded=spaces[0], recon=spaces[1], notes=notes)

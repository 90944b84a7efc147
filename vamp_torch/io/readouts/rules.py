"""What holds for twix and MRD alike: the scans to refuse, their directions, and how far to trust a header."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.arrays.epi import IS_EPI, refuse_epi
from vamp_torch.io.arrays.peaks import energy_of, lacks_phase_encoding, peak_of
from vamp_torch.io.arrays.shots import ONLY_STACKS
from vamp_torch.io.guards import needs_trajectory, quoted
from vamp_torch.io.readouts.order import check_order, line_energies, usual_lines
from vamp_torch.io.readouts.recording import Recording, Space, numbered, places_in_groups

_AXES = ("line", "partition")
_FEWEST_LINES = 16  # to judge by the samples
_FAR = 0.1  # of the lines' span
_MOST_OVERSAMPLING = 8
_IN_ORDER = "no line counters: lines taken in the order of their measurement"


def refuse_unsupported(recording: Recording, *, is_non_cartesian: bool) -> None:
    image = recording.readouts["image"]
    if recording.is_multiband:
        raise InputError("Simultaneous multi-slice scans are not supported. Separate the slices probe.")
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
        _refuse_without_trajectory(recording)
    recording = _with_line_counters(recording)
    probe = _middle_image(recording)
    lines = probe["line"]
    unlabelled = not probe["centre_line"].any() and np.array_equal(lines, lines[0] + np.arange(len(lines)))
    doubted = recording.is_pulseq or len(lines) > recording.encoded.matrix[1] or _IN_ORDER in recording.notes
    central, samples = usual_lines(_central_lines(recording), recording.load)
    # Spokes may go back and forth too.
    if not lacks_phase_encoding(energy_of(samples)):
        refuse_epi(samples, central["line"])
    if unlabelled and doubted:
        check_order(samples, len(probe))
    for axis in _AXES:
        recording = _centred(recording, axis)
    recording = _with_true_echo(_with_true_matrix(recording), central, samples)
    return oriented(recording, is_3d=bool(np.ptp(probe["partition"])))


def _middle_image(recording: Recording) -> np.ndarray:
    return np.asarray(recording.readouts[recording.middle_image()])


def _refuse_without_trajectory(recording: Recording) -> NoReturn:
    """In a stack, only the central partition's shots pass through k = 0. In a 3-D radial scan all do."""
    if recording.encoded.matrix[2] > 1:
        readouts = _middle_image(recording)
        firsts = np.sort(np.unique(readouts["partition"], return_index=True)[1])
        energies = line_energies(readouts[firsts], recording.load)
        is_alone = len(firsts) == 1 and not np.ptp(recording.counters[SLICE])
        if is_alone or (len(firsts) > 3 and np.median(energies) > 0.5 * energies.max()):
            raise InputError(
                f"The scan is 3-D and {quoted([recording.pattern])}, with no partitions. {ONLY_STACKS}"
            )
    raise needs_trajectory(f"its header says {quoted([recording.pattern])}")


def _with_line_counters(recording: Recording) -> Recording:
    readouts = recording.readouts.copy()
    if np.ptp(readouts["line"][readouts["image"]]):
        return recording
    if len(_middle_image(recording)) < _FEWEST_LINES:
        raise InputError(
            "All readouts have the same line counter, so they form no image. Give an imaging scan."
        )
    readouts["line"] = places_in_groups(numbered(recording.image_numbers(), readouts["partition"]))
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
    probe = _middle_image(recording)
    return np.asarray(probe[probe["partition"] == np.sort(probe["partition"])[len(probe) // 2]])


def _far_echo(recording: Recording, axis: str) -> int:
    """The place of a clear peak that lies far from the stated centre, or else 0."""
    if axis == "line":
        probe = _central_lines(recording)
    else:
        probe = _middle_image(recording)
        probe = probe[np.abs(probe["line"]) == np.abs(probe["line"]).min()]
    if len(np.unique(probe[axis])) < _FEWEST_LINES:
        return 0
    order = np.argsort(probe[axis], kind="stable")
    if (peak := peak_of(line_energies(probe, recording.load)[order])) is None:
        return 0
    offset = int(probe[axis][order][peak])
    return offset if abs(offset) > max(4, _FAR * np.ptp(probe[axis])) else 0


def _with_true_echo(recording: Recording, central: np.ndarray, lines: np.ndarray) -> Recording:
    """A partial echo may name its middle sample as its centre. `lines` are the samples of `central`."""
    readout, width = central[0], int(recording.encoded.matrix[0])
    count, stated = int(readout["samples"]), int(readout["centre"])
    peak = peak_of(energy_of(lines[..., ::-1] if readout["reversed"] else lines))
    if stated not in (0, count // 2) or peak is None or abs(peak[1] - count // 2) <= max(4, _FAR / 2 * count):
        return recording
    # The side that is whole ends where the matrix does, which is surer than the peak.
    ends = np.array([count - (width + 1) // 2, width // 2])
    nearest = int(ends[np.abs(ends - peak[1]).argmin()])
    if count < width and abs(nearest - peak[1]) <= 4:
        echo = nearest
    elif abs(peak[1] - count // 2) > _FAR * count and (
        ends[0] <= peak[1] <= ends[1] or not recording.habits.states_echo
    ):
        echo = peak[1]
    else:
        return recording
    readouts = recording.readouts.copy()
    readouts["centre"][(readouts["samples"] == count) & (readouts["centre"] == stated)] = echo
    note = f"the centre is where the samples peak, {echo - count // 2:+d} samples from the middle one"
    return replace(recording, readouts=readouts, notes=(*recording.notes, note))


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

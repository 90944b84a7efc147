"""What GE's converters leave undone, as their sources and mridata.org's own reconstruction have it."""

from dataclasses import replace
from functools import cache

import numpy as np

from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.arrays.peaks import are_partitions, spread_of, tamed
from vamp_torch.io.readouts.recording import Recording, Space, numbered


def with_partitions(recording: Recording) -> Recording:
    """A 3-D scan may count its partitions as slices. Some 2-D headers have as deep a matrix, and some
    3-D files are already transformed along it, so the samples decide.
    """
    readouts, slices = recording.readouts.copy(), recording.counters[SLICE]
    depth = int(recording.encoded.matrix[2])
    if readouts["partition"].any() or not depth / 2 <= slices.max() < depth or recording.pattern:
        return recording
    if not are_partitions(recording.across_slices(), by_header=True):
        return recording
    readouts["partition"], readouts["centre_partition"] = slices, 0
    first, middle = (readouts[np.abs(slices.astype(int) - at).argmin()].copy() for at in (0, depth // 2))
    step = (middle["position"] - first["position"]) @ middle["directions"][2]
    step /= max(middle["partition"] - first["partition"], 1)
    readouts["position"] = middle["position"]
    readouts["directions"][:, 2] *= -1 if step < 0 else 1
    # The converter's view along the partitions is the thickness of one.
    view = recording.encoded.field_of_view
    thickness = abs(float(step)) or (view[2] if recording.habits.is_ge else view[2] / depth)
    encoded, recon = (
        Space((*space.matrix[:2], depth), (*space.field_of_view[:2], thickness * depth))
        for space in (recording.encoded, recording.recon)
    )
    return replace(
        recording,
        readouts=readouts,
        counters=recording.counters | {SLICE: np.zeros_like(slices)},
        encoded=encoded,
        recon=recon,
        notes=(*recording.notes, "the slice counter holds partitions"),
    )


def unchopped(recording: Recording) -> Recording:
    """RF chopping negates every other line or partition, which would shift the image by half its view."""
    if not recording.habits.chopped:
        return recording
    is_negated = np.sum([recording.readouts[axis] for axis in recording.habits.chopped], 0) % 2
    recording = recording.corrected(lambda index, samples: -samples if is_negated[index] else samples)
    return replace(recording, notes=(*recording.notes, "RF chopping is undone"))


def without_calibration_echoes(recording: Recording) -> Recording:
    """A fast spin echo stores one echo train without phase encoding above its last line."""
    readouts, last = recording.readouts, recording.habits.last_line
    is_echo = readouts["line"] > (last or np.inf)
    count, train = len(np.unique(readouts["line"][is_echo])), len(np.unique(readouts["segment"]))
    is_train = count == train > 1 or (recording.habits.is_ge and 0 < count <= max(train, last // 4))
    if not is_train or is_echo.mean() > 0.5 or not recording.subset(~is_echo).readouts["image"].any():
        return recording
    lines, corrected = recording.subset(~is_echo), _with_echoes_in_phase(recording, is_echo).subset(~is_echo)
    chosen = lines.middle_image()
    # The echoes are not always those of the lines, so their phases must prove to remove ghosts.
    before, after = (
        spread_of(each.central_lines(chosen, np.zeros_like(chosen), last + 1)[0])
        for each in (lines, corrected)
    )
    use, note = (corrected, "used for phase correction") if after < 0.999 * before else (lines, "left out")
    return replace(use, notes=(*recording.notes, f"calibration echoes beyond the last line are {note}"))


def _with_echoes_in_phase(recording: Recording, is_echo: np.ndarray) -> Recording:
    """Each line without the constant and linear phase that its echo has against the train's first."""
    readouts = recording.readouts
    images, segments = numbered(recording.image_numbers(), readouts["samples"]), readouts["segment"]

    @cache
    def turns(image: int) -> dict[int, np.ndarray]:
        echoes = readouts[is_echo & (images == image)]
        projections = [_projection(tamed(samples)) for samples in recording.load(echoes)]
        found = {}
        for segment, projection in zip(echoes["segment"].tolist(), projections, strict=True):
            product = (projection * projections[echoes["segment"].argmin()].conj()).sum(0)
            ramp = np.exp(-1j * np.angle(np.vdot(product[:-1], product[1:])) * np.arange(len(product)))
            found[segment] = ramp * np.exp(-1j * np.angle(product @ ramp))
        return found

    def correct(index: int, samples: np.ndarray) -> np.ndarray:
        turned = _projection(samples) * turns(images[index]).get(segments[index], 1)
        return np.fft.fft(np.fft.ifftshift(turned, -1)).astype(np.complex64)

    return recording.corrected(correct)


def _projection(samples: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(np.fft.ifft(samples), -1)

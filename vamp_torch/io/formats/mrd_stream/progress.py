"""When the readouts of a slice are all in. A stream never says so outright, so in doubt they are not."""

import math
from dataclasses import dataclass, field

import numpy as np

from vamp_torch.io.formats.mrd import flagged, habits_of, has_separate_reference
from vamp_torch.io.formats.mrd_header import Header

_FIRST_IN_SLICE, _LAST_IN_SLICE = 7, 8
_FRAMES = ("repetition", "set", "phase", "contrast")
_REACH = 0.6  # of the way to each limit. The first of two centric shots gets half way
_CENTRAL_STEPS = 3  # on each side
Frame = tuple[int, ...]  # an image's counters but the slice, ending with `_FRAMES`


@dataclass(frozen=True)
class _Axis:
    """The declared lines or partitions, with their centre and their acceleration."""

    values: range
    centre: int
    step: int

    def is_covered(self, measured: set[int]) -> bool:
        """Whether they reach far out and fill the centre. One shot of several does only one of these."""
        low, high, width = self.values.start, self.values.stop - 1, _CENTRAL_STEPS * self.step
        central = range(max(low, self.centre - width), min(high, self.centre + width) + 1)
        steps = np.diff([central.start - 1, *sorted(filter(central.__contains__, measured)), central.stop])
        return (
            any(self.centre - each >= _REACH * (self.centre - low) for each in measured)
            and any(each - self.centre >= _REACH * (high - self.centre) for each in measured)
            and steps.max() <= self.step
        )


class Limits:
    """What the header's first encoding declares. A counter that it leaves out is always 0."""

    def __init__(self, header: Header) -> None:
        encoding = header.encoding(0)

        def values(name: str) -> range:
            low, high = (encoding.number(f"encodingLimits/{name}/{end}") for end in ("minimum", "maximum"))
            return range(int(min(low or 0, 2**16)), int(min(high or 0, 2**16)) + 1)

        def axis(number: int) -> _Axis:
            span = values(f"kspace_encoding_step_{number}")
            centre = encoding.number(f"encodingLimits/kspace_encoding_step_{number}/center")
            step = encoding.number(f"parallelImaging/accelerationFactor/kspace_encoding_step_{number}")
            return _Axis(span, int(centre or (span.start + span.stop) // 2), int(step or 1))

        self.frames = math.prod(len(values(name)) for name in _FRAMES)
        self.lines, self.partitions = axis(1), axis(2)
        self.averages, self.segments = values("average"), values("segment")
        self.readouts = len(self.lines.values) * len(self.partitions.values) * len(self.averages)
        self.needs_reference = bool(has_separate_reference(encoding))
        # The limits of spokes, and those in a Pulseq header, are often not the scan's.
        self.lines_are_known = (
            len(self.lines.values) > 1 and not encoding.pattern() and not header.is_pulseq()
        )
        # Only the whole scan shows calibration echoes, partitions in the slice counter or unlabelled echoes.
        echo_times = {time for time in header.acquisition().echo_times if time}
        self.counters_are_in_doubt = (
            habits_of(header, encoding).is_ge
            or (encoding.triple("encodedSpace/matrixSize")[2] > 1 and len(self.partitions.values) == 1)
            or (len(echo_times) > len(values("contrast")) and not header.is_siemens())  # it lists unused ones
        )


@dataclass
class _Image:
    """One that is still arriving."""

    is_declared: bool  # whether the limits describe its lines
    is_flagged: bool = False  # on its first readout
    is_unbroken: bool = True  # by readouts of other slices
    lines: set[tuple[int, int, int]] = field(default_factory=set)  # with their partitions and averages
    highest: tuple[int, ...] = (0, 0, 0)  # partition, segment and average


class Progress:
    """Of one slice or slab. An image is finished by its flag, by having every line, or by `leave`."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._arriving: dict[Frame, _Image] = {}
        self._awaits_flag = False
        self.finished: set[Frame] = set()

    def is_complete(self) -> bool:
        return (
            not self._arriving
            and len({each[-len(_FRAMES) :] for each in self.finished}) >= self._limits.frames
        )

    def add(self, frame: Frame, head: np.ndarray) -> None:
        """A readout of image data."""
        limits, counters = self._limits, head["idx"][0]
        line, partition, segment, average = (
            int(counters[name])
            for name in ("kspace_encode_step_1", "kspace_encode_step_2", "segment", "average")
        )
        image = self._arriving.setdefault(frame, _Image(limits.lines_are_known))
        self.finished.discard(frame)
        if head["encoding_space_ref"].item():
            return
        image.highest = tuple(map(max, image.highest, (partition, segment, average)))
        image.is_declared &= (
            line in limits.lines.values
            and partition in limits.partitions.values
            and average in limits.averages
        )
        if image.is_declared:
            image.lines.add((line, partition, average))
        is_first, is_last = (flagged(head, each).item() for each in (_FIRST_IN_SLICE, _LAST_IN_SLICE))
        # A sender that flags the first readout also flags the last, which is surer than a count.
        image.is_flagged |= is_first
        self._awaits_flag = (self._awaits_flag or is_first) and not is_last
        if is_last and self._is_last_pass(image, average):
            # Some senders flag each image, and others only the last echo or frame.
            self._finish([each for each in self._arriving if all(np.less_equal(each, frame))])
        elif image.is_declared and not image.is_flagged and len(image.lines) == limits.readouts:
            self._finish([frame])

    def leave(self) -> None:
        """The sender has turned to another slice. An image that came in one go and covers k-space is done."""
        for frame, image in list(self._arriving.items()):
            if image.is_unbroken and image.is_declared and not self._awaits_flag and self._is_covered(image):
                self._finish([frame])
            image.is_unbroken = False

    def _is_covered(self, image: _Image) -> bool:
        last = [each for each in image.lines if each[2] == self._limits.averages.stop - 1]
        axes = self._limits.lines, self._limits.partitions
        return all(axis.is_covered({each[index] for each in last}) for index, axis in enumerate(axes))

    def _is_last_pass(self, image: _Image, average: int) -> bool:
        """The flag may come again with each average, segment, partition or interleaved pass."""
        limits, (partition, segment, highest_average) = self._limits, image.highest
        steps = np.diff(sorted({line for line, _, _ in image.lines}))
        return (
            (not steps.size or steps.min() <= limits.lines.step)
            and average >= max(limits.averages.stop - 1, highest_average)
            and segment >= limits.segments.stop - 1
            and partition + limits.partitions.step >= limits.partitions.values.stop
        )

    def _finish(self, frames: list[Frame]) -> None:
        for frame in frames:
            del self._arriving[frame]
            self.finished.add(frame)

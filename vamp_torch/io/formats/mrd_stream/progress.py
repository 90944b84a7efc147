"""When the readouts of a slice are all in. A stream never says so outright, so in doubt they are not."""

import math
from dataclasses import dataclass, field

import numpy as np

from vamp_torch.io.formats.mrd import flagged, has_separate_reference
from vamp_torch.io.formats.mrd_header import Header

_FIRST_IN_SLICE, _LAST_IN_SLICE = 7, 8
_FRAMES = ("repetition", "set", "phase", "contrast")
Frame = tuple[int, ...]  # an image's counters but the slice, ending with `_FRAMES`


class Limits:
    """What the header's first encoding declares. A counter that it leaves out is always 0."""

    def __init__(self, header: Header) -> None:
        encoding = header.encoding(0)

        def values(name: str) -> range:
            low, high = (encoding.number(f"encodingLimits/{name}/{end}") for end in ("minimum", "maximum"))
            return range(int(min(low or 0, 2**16)), int(min(high or 0, 2**16)) + 1)

        self.frames = math.prod(len(values(name)) for name in _FRAMES)
        self.lines, self.partitions = values("kspace_encoding_step_1"), values("kspace_encoding_step_2")
        self.averages, self.segments = values("average"), values("segment")
        self.partition_step = (
            encoding.number("parallelImaging/accelerationFactor/kspace_encoding_step_2") or 1
        )
        self.needs_reference = bool(has_separate_reference(encoding))
        # The limits of spokes, and those in a Pulseq header, are often not the scan's.
        self.lines_are_known = len(self.lines) > 1 and not encoding.pattern() and not header.is_pulseq()


@dataclass
class _Image:
    """One that is still arriving."""

    is_counted: bool  # whether a full set of lines would finish it
    lines: set[tuple[int, int, int]] = field(default_factory=set)  # with their partitions and averages
    highest: tuple[int, ...] = (0, 0, 0)  # partition, segment and average


class Progress:
    """Of one slice or slab. An image is finished by its flag, or else by having every declared line."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._arriving: dict[Frame, _Image] = {}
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
        is_declared = line in limits.lines and partition in limits.partitions and average in limits.averages
        # A sender that flags the first readout also flags the last, which is surer than a count.
        image.is_counted &= is_declared and not flagged(head, _FIRST_IN_SLICE).item()
        if image.is_counted:
            image.lines.add((line, partition, average))
        if flagged(head, _LAST_IN_SLICE).item() and self._is_last_pass(image, average):
            # Some senders flag each image, and others only the last echo or frame.
            self._finish([each for each in self._arriving if all(np.less_equal(each, frame))])
        elif image.is_counted and len(image.lines) == len(limits.lines) * len(limits.partitions) * len(
            limits.averages
        ):
            self._finish([frame])

    def _is_last_pass(self, image: _Image, average: int) -> bool:
        """The flag may come again with each average, segment or partition."""
        limits, (partition, segment, highest_average) = self._limits, image.highest
        return (
            average >= max(limits.averages.stop - 1, highest_average)
            and segment >= limits.segments.stop - 1
            and partition + limits.partition_step >= limits.partitions.stop
        )

    def _finish(self, frames: list[Frame]) -> None:
        for frame in frames:
            del self._arriving[frame]
            self.finished.add(frame)

"""The readouts of an MRD stream, whole or slice by slice. Their samples wait on disk."""

import os
import sys
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.formats.mrd import NOISE, counters_of, flagged, recording_of, roles_of
from vamp_torch.io.formats.mrd_header import Header, parse_header
from vamp_torch.io.formats.mrd_stream.messages import (
    ACQUISITION,
    HEADER,
    PIPE,
    BrokenStreamError,
    Message,
    Messages,
    package,
)
from vamp_torch.io.formats.mrd_stream.progress import Frame, Limits, Progress
from vamp_torch.io.guards import MAX_READOUTS, check_limit
from vamp_torch.io.readouts.recording import MAX_NOISE_READOUTS, Recording
from vamp_torch.io.scratch import Spool

_SURPLUS_BYTES, _PATIENCE_SECONDS = 64, 0.5  # in looking past the closing message
NO_READOUTS = (
    "The MRD stream has no acquisitions of image data, so it may hold only images or noise. "
    "Give the raw data."
)
_UNDECLARED = (
    "The stream has more frames or echoes than its encodingLimits declare, so they are solved separately "
    "and their phases cannot be compared. Correct the header, or save the stream and give the file."
)


class Readout(NamedTuple):
    head: bytes
    read: Callable[[int, int], bytes]  # from an offset and a size, in the file that has its values
    offset: int


def read_whole(path: Path) -> Recording:
    readouts: list[Readout] = []
    spool, in_place = Spool() if path == PIPE else None, partial(_read_file, path)
    with _opened(path) as messages:
        header, heads = acquisitions(messages)
        for head in heads:
            check_limit(len(readouts) + 1, MAX_READOUTS, "readouts")
            readouts.append(
                _spooled(head, messages, spool)
                if spool
                else Readout(head.tobytes(), in_place, messages.offset)
            )
    if not readouts:
        raise InputError(NO_READOUTS)
    return _recording(header, readouts)


def read_slices(path: Path) -> Iterator[Recording]:
    """Each slice or slab with all its frames. A broken stream gives its finished images before it raises."""
    with _opened(path) as messages:
        header, heads = acquisitions(messages)
        slices = Slices(header)
        yield from slices.read(heads, messages)
    if not slices.given:
        raise InputError(NO_READOUTS)


def is_broken(path: Path) -> bool:
    """Whether a stream in a file is cut or damaged. Its samples are not read."""
    with suppress(BrokenStreamError), _opened(path) as messages:
        deque(acquisitions(messages)[1], maxlen=0)
        return False
    return True


class Slices:
    """Sorts readouts by their slice, and forgets them once it is complete."""

    def __init__(self, header: Header, earlier_noise: Sequence[Readout] = ()) -> None:
        """The `earlier_noise` serves a stream that has none of its own."""
        self._header, self._limits, self._is_siemens = header, Limits(header), header.is_siemens()
        # Noise and separate reference lines outlive the readouts of an image, and so have their own file.
        self._spool, self._lasting_spool = Spool(), Spool()
        self.noise: list[Readout] = []
        self._earlier_noise = earlier_noise
        self._references = defaultdict[int, list[Readout]](list)
        self._waiting = defaultdict[int, list[tuple[Frame, Readout]]](list)
        self._progress = defaultdict[int, Progress](partial(Progress, self._limits))
        self._held, self._latest = 0, -1  # readouts, and the slice of the latest image data
        self.given = defaultdict[int, set[Frame]](set)

    def read(self, heads: Iterable[np.ndarray], messages: Messages) -> Iterator[Recording]:
        try:
            for head in heads:
                yield from self._add(head, messages)
        except BrokenStreamError:
            yield from self._rest(only_finished=True)
            raise
        yield from self._rest(only_finished=False)

    def _add(self, head: np.ndarray, messages: Messages) -> Iterator[Recording]:
        is_image, is_reference = (each.item() for each in roles_of(head, self._is_siemens))
        if not (is_image or is_reference):
            if flagged(head, NOISE).item() and len(self.noise) < MAX_NOISE_READOUTS:
                self.noise.append(_spooled(head, messages, self._lasting_spool))
            return
        *others, number = (each.item() for each in counters_of(head, self._is_siemens).values())
        if self._limits.counters_are_in_doubt:
            number = 0  # all slices wait as one
        frame, self._held = tuple(others), self._held + 1
        check_limit(self._held, MAX_READOUTS, "readouts of unfinished slices")
        if is_image and number != self._latest:
            if self._latest in self._progress:
                self._progress[self._latest].leave()
                yield from self._if_complete(self._latest)
            self._latest = number
        if frame in self.given.get(number, ()):
            raise InputError(
                f"Slice {number} received more readouts after it seemed complete, so its image lacks them. "
                "Correct the stream's flags or its encodingLimits, or save the stream and give the file."
            )
        if self._limits.needs_reference and not is_image:
            self._references[number].append(_spooled(head, messages, self._lasting_spool))
            return
        self._waiting[number].append((frame, _spooled(head, messages, self._spool)))
        if is_image:
            progress = self._progress[number]  # which also lists the slice
            if not self._limits.counters_are_in_doubt:
                progress.add(frame, head)
                yield from self._if_complete(number)

    def _rest(self, *, only_finished: bool) -> Iterator[Recording]:
        for number, progress in list(self._progress.items()):
            if not only_finished:
                yield self._give(number, None)
            elif progress.finished and not self._lacks_reference(number):
                yield self._give(number, progress.finished)

    def _lacks_reference(self, number: int) -> bool:
        return self._limits.needs_reference and not self._references[number]

    def _if_complete(self, number: int) -> Iterator[Recording]:
        if not self._lacks_reference(number) and self._progress[number].is_complete():
            self._spool = Spool()  # so that the old one goes with the last slice that is in it
            yield self._give(number, None)

    def _give(self, number: int, frames: set[Frame] | None) -> Recording:
        del self._progress[number]
        waiting = [each for each in self._waiting.pop(number) if frames is None or each[0] in frames]
        warnings = (_UNDECLARED,) if self.given[number] else ()
        self.given[number].update(frame for frame, _ in waiting)
        self._held -= len(waiting)
        lasting = [*(self.noise or self._earlier_noise), *self._references[number]]
        recording = _recording(self._header, [*lasting, *(each for _, each in waiting)])
        return replace(recording, warnings=recording.warnings + warnings)


@contextmanager
def _opened(path: Path) -> Iterator[Messages]:
    """The body reads up to the closing message."""
    if path != PIPE:
        with path.open("rb") as file:
            yield Messages(file)
            surplus = file.read(_SURPLUS_BYTES)
    elif sys.stdin is None or os.isatty(sys.stdin.fileno()):
        raise InputError("Nothing is piped in. Send an MRD stream to standard input, or name a file.")
    else:
        yield Messages(sys.stdin.buffer)
        surplus = _arriving(sys.stdin.buffer)
    if surplus.strip(b"\0\r\n"):
        raise BrokenStreamError(
            "The MRD stream goes on after its closing message, and the rest is not reconstructed. "
            "Give each stream to a run of its own."
        )


def _arriving(pipe: IO[bytes]) -> bytes:
    """The next few bytes, if they come soon. A sender may keep its pipe open until we have ended."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with suppress(AttributeError, OSError), ExitStack() as restoring:  # Windows needs Python 3.12 for this
        os.set_blocking(pipe.fileno(), False)
        restoring.callback(os.set_blocking, pipe.fileno(), True)
        while (block := pipe.read(_SURPLUS_BYTES)) is None and time.monotonic() < deadline:
            time.sleep(0.02)
        return block or b""
    return b""


def acquisitions(messages: Iterable[Message]) -> tuple[Header, Iterator[np.ndarray]]:
    """The header, and the heads of the readouts after it. Every other message is passed over."""
    wanted = (each for each in messages if each.kind in (HEADER, ACQUISITION))
    if (first := next(wanted, None)) is None:
        raise InputError(NO_READOUTS)
    if first.kind != HEADER:
        raise InputError("The MRD stream has no header before its acquisitions. Send the header first.")

    def heads() -> Iterator[np.ndarray]:
        for message in wanted:
            if message.kind == HEADER:
                raise BrokenStreamError("The MRD stream has a second header. Send one scan at a time.")
            yield message.head

    return parse_header(first.text), heads()


def _spooled(head: np.ndarray, messages: Messages, spool: Spool) -> Readout:
    return Readout(head.tobytes(), spool.read, spool.add(messages.values()))


def _read_file(path: Path, offset: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def _recording(header: Header, readouts: Sequence[Readout]) -> Recording:
    heads = np.frombuffer(b"".join(each.head for each in readouts), package().hdf5.acquisition_header_dtype)
    places = [(each.read, each.offset) for each in readouts]
    return recording_of(header, heads, partial(_fields, places, heads["trajectory_dimensions"].copy()))


def _fields(
    places: Sequence[tuple[Callable[[int, int], bytes], int]],
    dimensions: np.ndarray,
    readouts: np.ndarray,
    field: str,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for readout in readouts:
        (read, offset), samples = places[readout["address"]], int(readout["samples"])
        before = 4 * samples * int(dimensions[readout["address"]])  # the trajectory comes first
        block = (
            read(offset, before)
            if field == "traj"
            else read(offset + before, 8 * samples * int(readout["coils"]))
        )
        yield readout, np.frombuffer(block, "<f4")

"""An MRD image for each 2-D slice or 3-D volume, sent on as soon as it is whole."""

import io
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.flags import planes_by_flag
from vamp_torch.io.checksum import seal
from vamp_torch.io.formats.mrd_images import heads
from vamp_torch.io.formats.mrd_images.display import Display, top_of
from vamp_torch.io.formats.mrd_images.entries import MAGNITUDE, Entry, Geometry, stacked
from vamp_torch.io.formats.mrd_images.header import make_header
from vamp_torch.io.formats.mrd_stream.messages import CLOSE, PIPE, package
from vamp_torch.io.record import (
    CHECKSUM,
    FRAMES_ALONE,
    PHASE,
    SOFTWARE,
    WARNINGS,
    Append,
    Arrays,
    Record,
    predicted_nmse,
)
from vamp_torch.io.scan import Layout
from vamp_torch.io.scratch import Spool
from vamp_torch.io.times import echo_times, inversion_times, of_plane

FORMAT_VERSION = 2
FAILURE = "ERROR "  # starts the text that says why a stream is incomplete
# The series' index, MRD's image type and a description.
_SERIES = {MAGNITUDE: (1, 1, ""), PHASE: (2, 2, " phase"), "error": (3, 1, " predicted error")}
_STANDARD_OUTPUT = 1
_IN_THE_IMAGES = ("stack", "stack_axes", WARNINGS)  # of the record, since a stream learns them as it goes


class ImageStream:
    """With `has_receiver`, a program reads the images as they come, and may round them as a scanner does."""

    def __init__(self, file: IO[bytes], record: Record, *, has_receiver: bool = False) -> None:
        self._file, self._has_receiver, self._display = file, has_receiver, Display()
        self._start: float | None = None  # the first time stamp
        self.is_whole = True  # whether it ends with a whole message
        self.has_given_up = False
        self._record = {name: value for name, value in record.items() if name not in _IN_THE_IMAGES}
        if has_receiver:  # what was sent cannot be sealed
            self._record.pop(CHECKSUM, None)
        self.settings: dict[str, Any] = record["settings"]  # which may change until the first image
        self._warned: set[str] = set()
        self._entries: list[Entry] = []
        self._geometries: list[Geometry] = []

    @property
    def written(self) -> int:
        """Images of magnitudes."""
        return len(self._entries)

    def appender(self, layout: Layout, warnings: Sequence[str] = ()) -> Append:
        """Takes the planes of a scan, or of a part of one. Their scale, if any, waits for them all."""
        depth = layout.stack[-1] if layout.acquisition.is_3d else 1
        clock = heads.clock_of(layout)
        self._start = float(np.nanmin(clock)) if self._start is None else self._start
        elapsed, held = clock - self._start, _Held() if self._is_scaled(layout) else None
        waiting: list[Arrays] = []

        def append(start: int, arrays: Arrays) -> None:
            arrays = {FRAMES_ALONE: np.zeros(len(arrays["image"]), bool), **arrays}
            for index in range(len(arrays["image"])):
                waiting.append({name: array[index] for name, array in arrays.items()})
                if len(waiting) == depth:
                    accept(
                        (start + index) // depth,
                        {name: np.stack([each[name] for each in waiting]) for name in arrays},
                    )
                    waiting.clear()

        def accept(number: int, planes: Arrays) -> None:
            self._display.see(planes["reconstruction"])
            if held is None:
                self._write(layout, number, planes, warnings, elapsed[number])
                return
            held.add(planes)
            if (number + 1) * depth == layout.count:
                self._display.fit()
                for each, its_planes in enumerate(held):
                    self._write(layout, each, its_planes, warnings, elapsed[each])

        return append

    def report(self) -> Record:
        return stacked(self._entries, self._geometries)[0]

    def give_up(self, error: BaseException) -> None:
        """Tell the reader that images are missing."""
        self.has_given_up = True
        cause = "The run was interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
        self._send(FAILURE + cause.encode(errors="replace").decode())

    def close(self) -> None:
        self._put(CLOSE.to_bytes(2, "little"))

    def _is_scaled(self, layout: Layout) -> bool:
        """A scanner's units are arbitrary, and often so small that a receiver rounds every pixel to zero."""
        return self._has_receiver and bool(layout.acquisition.manufacturer)

    def _write(
        self, layout: Layout, number: int, planes: Arrays, warnings: Sequence[str], elapsed: float
    ) -> None:
        shape, place = planes["image"].shape, heads.place_of(layout, number)
        axes = [0, 1, 2] if layout.along_readout else [2, 1, 0]  # of the planes, along x, y and z
        geometry, view = heads.geometry_of(layout, number * shape[0], shape, axes)
        messages = [] if self._entries else self._opening(layout, [shape[axis] for axis in axes], view)
        fields = self._passed_on(heads.labels_of(layout, number, place), layout, elapsed)
        fields |= {"field_of_view": view, "image_index": self.written + 1}
        fields |= zip(("position", "read_dir", "phase_dir", "slice_dir"), geometry.tolist(), strict=True)
        entry = Entry(
            holds=MAGNITUDE,
            place=place,
            planes_along=("x" if layout.along_readout else "z") if layout.acquisition.is_3d else "",
            flags=planes["flags"].tolist(),
            nmse=predicted_nmse(planes),
            warnings=[warning for warning in warnings if warning not in self._warned],
            reversed_axes=heads.reversed_axes(layout),
            alone=np.flatnonzero(planes[FRAMES_ALONE]).tolist(),
        )
        times = {"EchoTime": echo_times(layout), "InversionTime": inversion_times(layout)}
        meta = {name: of_plane(each, layout, number * shape[0]) for name, each in times.items()}
        for holds, values in self._contents(planes).items():
            own = replace(entry, holds=holds, exponent=0 if holds == PHASE else self._display.exponent)
            stored = np.ldexp(np.flip(values, tuple(own.reversed_axes)), own.exponent).transpose(axes[::-1])
            messages.append(self._image(stored, fields, own, meta | self._window(own, values, layout)))
        self._send(*messages)
        self._warned.update(warnings)
        self._entries.append(entry)
        self._geometries.append(geometry.astype(np.float32))

    def _opening(self, layout: Layout, matrix: list[int], view: list[float]) -> list[Any]:
        return [make_header(layout.acquisition, matrix, view, self._record | {"settings": self.settings})]

    def _passed_on(self, labels: dict[str, Any], layout: Layout, elapsed: float) -> dict[str, Any]:
        return labels if layout.acquisition.personal else heads.anonymous(labels, layout, elapsed)

    def _contents(self, planes: Arrays) -> dict[str, np.ndarray]:
        contents = {MAGNITUDE: planes["reconstruction"]}
        if PHASE in self.settings:
            contents[PHASE] = np.angle(planes["image"])
        return contents | ({"error": planes["error"]} if "error" in planes else {})

    def _window(self, entry: Entry, values: np.ndarray, layout: Layout) -> dict[str, Any]:
        """In stored units. `RescaleSlope` would be applied before the window, and leave the image blank."""
        if entry.holds == PHASE:
            return {"WindowCenter": 0, "WindowWidth": 2 * math.pi}
        top = math.ldexp(self._display.top if entry.holds == MAGNITUDE else top_of(values), entry.exponent)
        if not self._is_scaled(layout):
            return {"WindowCenter": (top or 1) / 2, "WindowWidth": top or 1}
        half = max(math.ceil(top / 2), 1)
        return {"WindowCenter": half, "WindowWidth": 2 * half, "RealWorldValueSlope": 2.0**-entry.exponent}

    def _image(
        self, values: np.ndarray, fields: dict[str, Any], entry: Entry, attributes: dict[str, Any]
    ) -> Any:
        series, image_type, words = _SERIES[entry.holds]
        given = {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
        image = package().Image.from_array(values, image_series_index=series, image_type=image_type, **given)
        meta: dict[str, Any] = {"DataRole": "Image", "SeriesDescriptionAdditional": SOFTWARE + words}
        if any(fields["read_dir"]):
            meta |= {"ImageRowDir": fields["read_dir"], "ImageColumnDir": fields["phase_dir"]}
        meta |= {name: value for name, value in attributes.items() if value is not None}
        if flags := list(planes_by_flag(entry.flags)):
            meta["ImageComments"] = flags
        image.meta = meta | {SOFTWARE: entry.to_json()}
        return image

    def _send(self, *messages: Any) -> None:
        """In one piece, so that Ctrl-C does not cut a message."""
        serializer = package().ProtocolSerializer(buffer := io.BytesIO())
        for message in messages:
            serializer.serialize(message)
        self._put(buffer.getvalue())

    def _put(self, block: bytes) -> None:
        self.is_whole = False
        with _closed_pipe():
            self._file.write(block)
            self._file.flush()
        self.is_whole = True


class _Held:
    """Images that wait on disk."""

    def __init__(self) -> None:
        self._spool = Spool()
        self._images: list[dict[str, tuple[int, int, np.dtype, tuple[int, ...]]]] = []

    def add(self, planes: Arrays) -> None:
        self._images.append(
            {
                name: (self._spool.add(array.tobytes()), array.nbytes, array.dtype, array.shape)
                for name, array in planes.items()
            }
        )

    def __iter__(self) -> Iterator[Arrays]:
        for image in self._images:
            yield {
                name: np.frombuffer(self._spool.read(offset, size), dtype).reshape(shape)
                for name, (offset, size, dtype, shape) in image.items()
            }


@contextmanager
def _closed_pipe() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError as error:
        raise InputError(
            "The images cannot be sent, since the program that reads them has closed the pipe. "
            "Check that program."
        ) from error


@contextmanager
def open_images(path: Path, record: Record) -> Iterator[ImageStream]:
    """A failure ends the stream with its cause, which is the only sign of it that a receiver gets."""
    # Not `sys.stdout`, which is led elsewhere to keep printed text out of the stream.
    file = os.fdopen(_STANDARD_OUTPUT, "wb", closefd=False) if path == PIPE else path.open("w+b")
    stream = ImageStream(file, record, has_receiver=path == PIPE)
    try:
        yield stream
        stream.close()
        if path != PIPE:
            seal(file)
            file.flush()
    except (InputError, KeyboardInterrupt) as error:
        if stream.is_whole:
            with suppress(InputError, OSError):
                stream.give_up(error)
                stream.close()
        raise
    finally:
        with suppress(OSError):  # everything was flushed, or else an error is under way
            file.close()


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    with open_images(path, record) as stream:
        yield stream.appender(layout, record.get(WARNINGS, ()))

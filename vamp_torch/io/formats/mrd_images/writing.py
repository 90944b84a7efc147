"""An MRD image for each 2-D slice or 3-D volume, sent on as soon as it is whole."""

import io
import json
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.flags import planes_by_flag
from vamp_torch.io.formats.mrd import LABELS
from vamp_torch.io.formats.mrd_images.entries import MAGNITUDE, Entry, Geometry, stacked
from vamp_torch.io.formats.mrd_images.header import make_header
from vamp_torch.io.formats.mrd_stream.messages import CLOSE, PIPE, package
from vamp_torch.io.readouts.recording import TICK_MS
from vamp_torch.io.record import PHASE, SOFTWARE, WARNINGS, Append, Arrays, Record, predicted_nmse
from vamp_torch.io.scan import Layout

FORMAT_VERSION = 1
FAILURE = "ERROR "  # starts the text that says why a stream is incomplete
# The series' index, MRD's image type and a description.
_SERIES = {MAGNITUDE: (1, 1, ""), PHASE: (2, 2, " phase"), "error": (3, 1, " predicted error")}
_COUNTERS = {name: name for name in ("slice", "contrast", "phase", "repetition", "set")}
_COUNTERS |= {"slab": "slice", "time": "repetition"}
_STANDARD_OUTPUT = 1
_IN_THE_IMAGES = ("stack", "stack_axes", WARNINGS)  # of the record, since a stream learns them as it goes


class ImageStream:
    def __init__(self, file: IO[bytes], record: Record) -> None:
        self._file = file
        self.is_whole = True  # whether it ends with a whole message
        self._record = {name: value for name, value in record.items() if name not in _IN_THE_IMAGES}
        self.settings: dict[str, Any] = record["settings"]  # which may change until the first image
        self._warned: set[str] = set()
        self._entries: list[Entry] = []
        self._geometries: list[Geometry] = []

    @property
    def written(self) -> int:
        """Images of magnitudes."""
        return len(self._entries)

    def appender(self, layout: Layout, warnings: Sequence[str] = ()) -> Append:
        """Takes the planes of a scan, or of a part of one."""
        depth = layout.stack[-1] if layout.acquisition.is_3d else 1
        waiting: list[Arrays] = []

        def append(start: int, arrays: Arrays) -> None:
            for index in range(len(arrays["image"])):
                waiting.append({name: array[index] for name, array in arrays.items()})
                if len(waiting) == depth:
                    planes = {name: np.stack([each[name] for each in waiting]) for name in arrays}
                    waiting.clear()
                    self._write(layout, (start + index) // depth, planes, warnings)

        return append

    def report(self) -> Record:
        return stacked(self._entries, self._geometries)[0]

    def give_up(self, error: BaseException) -> None:
        """Tell the reader that images are missing."""
        cause = "The run was interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
        self._send(FAILURE + cause.encode(errors="replace").decode())

    def close(self) -> None:
        self._put(CLOSE.to_bytes(2, "little"))

    def _write(self, layout: Layout, number: int, planes: Arrays, warnings: Sequence[str]) -> None:
        depth, place = len(planes["image"]), _place(layout, number)
        axes = [0, 1, 2] if layout.along_readout else [2, 1, 0]  # of the planes, along x, y and z
        matrix = [planes["image"].shape[axis] for axis in axes]
        geometry, view = _geometry(layout, number * depth, planes["image"].shape, axes)
        record = self._record | {"settings": self.settings}
        header = [] if self._entries else [make_header(layout.acquisition, matrix, view, record)]
        along = ("x" if layout.along_readout else "z") if layout.acquisition.is_3d else ""
        news = [warning for warning in warnings if warning not in self._warned]
        self._warned.update(news)
        entry = Entry(MAGNITUDE, place, along, planes["flags"].tolist(), predicted_nmse(planes), 0, news)
        fields = _labels(layout, number, place) | {"field_of_view": view, "image_index": self.written + 1}
        fields |= zip(("position", "read_dir", "phase_dir", "slice_dir"), geometry.tolist(), strict=True)
        contents = {MAGNITUDE: planes["reconstruction"]}
        if PHASE in self.settings:
            contents[PHASE] = np.angle(planes["image"])
        if "error" in planes:
            contents["error"] = planes["error"]
        images = [
            _image(values.transpose(axes[::-1]), fields, replace(entry, holds=holds), layout)
            for holds, values in contents.items()
        ]
        self._send(*header, *images)
        self._entries.append(entry)
        self._geometries.append(geometry.astype(np.float32))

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


def _image(values: np.ndarray, fields: dict[str, Any], entry: Entry, layout: Layout) -> Any:
    series, image_type, words = _SERIES[entry.holds]
    given = {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
    image = package().Image.from_array(values, image_series_index=series, image_type=image_type, **given)
    meta: dict[str, Any] = {"DataRole": "Image", "SeriesDescriptionAdditional": SOFTWARE + words}
    if any(fields["read_dir"]):
        meta |= {"ImageRowDir": fields["read_dir"], "ImageColumnDir": fields["phase_dir"]}
    if fields.get("contrast", 0) < len(times := layout.acquisition.echo_times):
        meta["EchoTime"] = times[fields.get("contrast", 0)]
    if flags := list(planes_by_flag(entry.flags)):
        meta["ImageComments"] = flags
    image.meta = meta | {SOFTWARE: json.dumps(asdict(replace(entry, checksum=zlib.crc32(values.tobytes()))))}
    return image


def _place(layout: Layout, number: int) -> dict[str, int]:
    """The scanner's own counters if there are any, since a slice that comes alone has no other index."""
    is_3d = bool(layout.acquisition.is_3d)
    if layout.labels:
        place = {name: int(values[number]) for name, values in layout.labels.items() if name not in LABELS}
        return {"slab" if is_3d and name == "slice" else name: value for name, value in place.items()}
    sizes = dict(zip(layout.stack_axes[: len(layout.stack) - is_3d], layout.stack, strict=False)) or {
        "slab": 1
    }
    return dict(zip(sizes, map(int, np.unravel_index(number, tuple(sizes.values()))), strict=True))


def _labels(layout: Layout, number: int, place: dict[str, int]) -> dict[str, Any]:
    """The counters and stamps of an image's header. Axes with no counter in MRD are merged into `set`."""
    fields = {name: values[number].tolist() for name, values in layout.labels.items() if name in LABELS}
    for name in sorted(place, key=lambda name: name not in _COUNTERS):
        if name in _COUNTERS and _COUNTERS[name] not in fields:
            fields[_COUNTERS[name]] = place[name]
        elif name in layout.stack_axes:
            fields["set"] = fields.get("set", 0) * layout.stack[layout.stack_axes.index(name)] + place[name]
    if layout.clock_times is not None and math.isfinite(time := layout.clock_times[number]):
        fields.setdefault("acquisition_time_stamp", round(time / TICK_MS))
    if layout.trigger_times is not None and math.isfinite(time := layout.trigger_times[number]):
        fields["physiology_time_stamp"] = [
            round(time / TICK_MS),
            *fields.get("physiology_time_stamp", [0] * 3)[1:],
        ]
    return fields


def _geometry(
    layout: Layout, first_plane: int, shape: tuple[int, ...], axes: list[int]
) -> tuple[Geometry, list[float]]:
    """And the field of view. Both are zero where the scan does not give them."""
    affine = layout.plane_affine(first_plane)[:3]
    steps = np.linalg.norm(affine[:, :3], axis=0)
    geometry = np.array([affine @ [*np.floor_divide(shape, 2), 1], *(affine[:, :3] / steps).T[axes]])
    view = steps * shape
    view[0] = layout.acquisition.thickness or view[0]
    is_placed = layout.affine is not None or layout.affines is not None
    return geometry * is_placed, (view[axes] * (is_placed or layout.spacing is not None)).tolist()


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
    file = os.fdopen(_STANDARD_OUTPUT, "wb", closefd=False) if path == PIPE else path.open("wb")
    stream = ImageStream(file, record)
    try:
        yield stream
        stream.close()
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

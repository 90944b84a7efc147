"""Our own MRD images, read back into the order of every other output."""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import check_image_size
from vamp_torch.io.formats.mrd_header import Header, parse_header
from vamp_torch.io.formats.mrd_images.entries import MAGNITUDE, Entry, Geometry, stacked
from vamp_torch.io.formats.mrd_images.writing import FAILURE, FORMAT_VERSION
from vamp_torch.io.formats.mrd_stream.messages import HEADER, IMAGE, TEXT, Message, Messages, package
from vamp_torch.io.record import INCOMPLETE, PHASE, SOFTWARE, Record


class _Image(NamedTuple):
    entry: Entry
    geometry: Geometry
    shape: tuple[int, ...]  # z, y and x
    offset: int  # of its values


def read_record(path: Path) -> Record | None:
    found = _listed(path)
    if found is None or found[0]["format_version"] > FORMAT_VERSION:
        return found and found[0]
    return found[0] | _stacked(found[1], MAGNITUDE)[0]


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    if (found := _listed(path)) is None or (magnitudes := _planes(path, found[1], MAGNITUDE)) is None:
        raise InputError(f"This is not a complete MRD output of {SOFTWARE}. Reconstruct the scan again.")
    phase = _planes(path, found[1], PHASE)
    return None if phase is None else magnitudes * np.exp(1j * phase), magnitudes


def read_error(path: Path) -> np.ndarray | None:
    return _planes(path, (_listed(path) or ({}, []))[1], "error")


def _listed(path: Path) -> tuple[Record, list[_Image]] | None:
    """The header's record and the images, or None if the file holds anything that we did not write."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        if file.peek(2)[:2] != HEADER.to_bytes(2, "little"):
            return None
        each = iter(messages := Messages(file))
        text = _named(next(each).text, "userParameters/userParameterString")
        if text is None:
            return None
        record, images = json.loads(text), list[_Image]()
        if record["format_version"] > FORMAT_VERSION:  # whose images may be described in another way
            return record, images
        for message in each:
            if message.kind == TEXT and message.text.startswith(FAILURE.encode()):
                record[INCOMPLETE] = message.text.decode().removeprefix(FAILURE)
            elif message.kind == IMAGE and (image := _image(message, messages.offset)):
                images.append(image)
            else:
                return None
        return None if file.read(1) else (record, images)


def _named(xml: bytes, path: str) -> str | None:
    """Our own value among elements that each have a name and a value."""
    found = map(
        Header, parse_header(xml).element.iterfind("/".join(f"{{*}}{step}" for step in path.split("/")))
    )
    return next((each.text("value") for each in found if each.text("name") == SOFTWARE), None)


def _image(message: Message, offset: int) -> _Image | None:
    head, text = message.head[0], message.text and _named(message.text, "meta")
    shape = tuple(head["matrix_size"].tolist()[::-1])
    if not text or message.size != 4 * math.prod(shape) or head["data_type"] != package().DATATYPE_FLOAT:
        return None
    geometry = np.array([head[name] for name in ("position", "read_dir", "phase_dir", "slice_dir")])
    return _Image(Entry.from_json(text), geometry, shape, offset)


def _stacked(images: list[_Image], holds: str) -> tuple[Record, np.ndarray]:
    chosen = [each for each in images if each.entry.holds == holds]
    return stacked([each.entry for each in chosen], [each.geometry for each in chosen])


def _planes(path: Path, images: list[_Image], holds: str) -> np.ndarray | None:
    """An image that was never measured is zero, as in any other output."""
    if not (chosen := [each for each in images if each.entry.holds == holds]):
        return None
    if len({each.shape for each in chosen}) > 1:
        raise InputError("The MRD images differ in size. Read them with the Python package ismrmrd.")
    (record, starts), step = _stacked(chosen, holds), -1 if chosen[0].entry.planes_along == "x" else 1
    depth, *plane = chosen[0].shape[::step]
    check_image_size(shape := (math.prod(record["stack"]), *plane))
    planes = np.zeros(shape, np.float32)
    for start, image in zip(starts, chosen, strict=True):
        values = np.fromfile(path, "<f4", math.prod(image.shape), offset=image.offset)
        values = np.ldexp(values.reshape(image.shape).transpose([0, 1, 2][::step]), -image.entry.exponent)
        planes[start : start + depth] = np.flip(values, tuple(image.entry.reversed_axes))
    return planes

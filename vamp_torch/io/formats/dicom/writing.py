"""A folder of MR Image Storage files: one for each upright image, on one scale, with frames in one series."""

import functools
import io
import json
import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from vamp_torch.io.checksum import seal
from vamp_torch.io.formats.dicom import attributes
from vamp_torch.io.formats.dicom.attributes import WHITE
from vamp_torch.io.formats.dicom.folder import (
    PARTITIONS,
    PRIVATE_GROUP,
    RECORD_ELEMENT,
    TURN_ELEMENT,
    plane_numbers,
)
from vamp_torch.io.formats.dicom.upright import along_partitions, upright
from vamp_torch.io.record import PHASE, SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import Layout

FORMAT_VERSION = 4
_WINDOW_PERCENTILE = 99.5  # of each slice; a series' window reaches to the highest
# For what an output holds: the words in its series' descriptions, and the block of their numbers.
_SERIES = {None: ([], 0), "error": (["predicted error"], 1), PHASE: (["phase"], 2)}


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    path.mkdir()
    with tempfile.TemporaryFile(dir=path.parent) as spool:  # the scale waits for the last plane

        def append(start: int, arrays: Arrays) -> None:
            spool.write(arrays["reconstruction"].tobytes())

        yield append
        if layout.along_readout:
            record = record | {PARTITIONS: int(layout.image_shape[1])}
        shown = along_partitions(layout) if layout.along_readout else layout
        _write_files(path, shown, record, _reader(spool, layout))


def _reader(spool: IO[bytes], layout: Layout) -> Callable[[int], np.ndarray]:
    """Gives an image by its number: a plane, or a partition of a volume."""
    shape = (layout.stack[-1] if layout.along_readout else 1, *layout.image_shape)

    @functools.lru_cache(maxsize=1)
    def volume(number: int) -> np.ndarray:
        spool.seek(number * (size := 4 * math.prod(shape)))
        return np.frombuffer(spool.read(size), np.float32).reshape(shape)

    def image(number: int) -> np.ndarray:
        return volume(number // shape[2]).T[number % shape[2]] if layout.along_readout else volume(number)[0]

    return image


def _write_files(folder: Path, layout: Layout, record: Record, read: Callable[[int], np.ndarray]) -> None:
    dataset, is_phase = attributes.template(layout, record["version"]), record.get("holds") == PHASE
    private = dataset.private_block(PRIVATE_GROUP, SOFTWARE, create=True)
    private.add_new(RECORD_ELEMENT, "UT", encode(record).decode())
    words, block = _SERIES[record.get("holds")]
    levels = (
        np.percentile(read(number), (100, _WINDOW_PERCENTILE), method="higher")
        for number in range(layout.count)
    )
    peaks, tops = np.fromiter(levels, (float, 2)).T
    slope = (2 * math.pi if is_phase else float(peaks.max())) / WHITE or 1.0
    dataset.RealWorldValueMappingSequence = [attributes.true_units(slope, is_phase=is_phase)]
    numbers = plane_numbers(layout.stack, layout.stack_axes)
    if has_frames := numbers.shape[1] > 1:
        attributes.describe_frames(dataset, layout, numbers.shape[1])
    for series, planes in enumerate(numbers):
        attributes.start_series(dataset, layout, planes[0, 0], words)
        dataset.SeriesNumber = (
            attributes.first_series_number(layout.acquisition) + series + block * len(numbers)
        )
        if is_phase:
            attributes.describe_phase(dataset, slope)
        else:
            width = round(float(tops[planes].max()) / slope) or WHITE
            dataset.WindowCenter, dataset.WindowWidth = attributes.decimals([width / 2, width])
        for instance, ((frame, index), number) in enumerate(np.ndenumerate(planes), start=1):
            dataset.InstanceNumber = instance
            if has_frames:
                dataset.TemporalPositionIdentifier = frame + 1
            turn, steps, position = upright(layout.plane_affine(number), layout.image_shape)
            private.add_new(TURN_ELEMENT, "LO", json.dumps(turn))
            attributes.describe_place(dataset, steps, position)
            attributes.describe_times(dataset, layout, number)
            pixels = np.rint((turn.applied(read(number)).astype(float) + math.pi * is_phase) / slope)
            name = f"series{series + 1:03}{f'-frame{frame + 1:04}' * has_frames}-slice{index + 1:04}.dcm"
            _save(dataset, pixels.clip(0, WHITE).astype("<u2", order="C"), folder / name)


def _save(dataset: Any, pixels: np.ndarray, path: Path) -> None:
    from pydicom.uid import generate_uid

    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.SOPInstanceUID = generate_uid(None)
    encoded = io.BytesIO()  # pydicom rewraps a disk's error and loses its number
    dataset.save_as(encoded, enforce_file_format=True)
    seal(encoded)
    path.write_bytes(encoded.getvalue())

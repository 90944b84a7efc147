"""Our own folders of DICOM files, of every version, read back in the scan's order."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.formats.dicom.reading import frames_of, opened
from vamp_torch.io.formats.dicom.upright import Turn
from vamp_torch.io.record import SOFTWARE, Record
from vamp_torch.io.scan import time_axis

PRIVATE_GROUP, RECORD_ELEMENT, TURN_ELEMENT = 0x0071, 0x01, 0x02
PARTITIONS = "partitions"  # a key of the record: the files of a volume, if they cut across its planes
_NAME = re.compile(r"series(\d+)(?:-frame(\d+))?-slice(\d+)\.dcm")


def plane_numbers(stack: Sequence[int], stack_axes: Sequence[str]) -> np.ndarray:
    """(series, frames, slices): the plane that each file holds."""
    numbers, axis = np.arange(math.prod(stack)).reshape(stack), time_axis(stack_axes)
    if axis is None:
        return numbers.reshape(-1, 1, stack[-1])
    return np.moveaxis(numbers, axis, -2).reshape(-1, stack[axis], stack[-1])


def _files(folder: Path) -> list[Path]:
    """The files that bear our names, by series, frame and slice."""
    named = ((_NAME.fullmatch(file.name), file) for file in folder.iterdir() if file.is_file())
    return [
        file for _, file in sorted((tuple(map(int, name.groups("0"))), file) for name, file in named if name)
    ]


def _file_record(file: Path) -> Record | None:
    import pydicom

    with suppress(Exception):
        dataset = pydicom.dcmread(file)
        if len(dataset.PixelData) == 2 * dataset.Rows * dataset.Columns:
            return json.loads(dataset.private_block(PRIVATE_GROUP, SOFTWARE)[RECORD_ELEMENT].value)
    return None


def record_of_part(folder: Path) -> Record | None:
    """If the folder holds nothing but the files of an output, all of them or not."""
    files = _files(folder)
    is_ours = len(files) == len(list(folder.iterdir()))
    return next(filter(None, map(_file_record, files)), None) if is_ours else None


def _stack_of_files(record: Record) -> list[int]:
    return [*record["stack"][:-1], record.get(PARTITIONS, record["stack"][-1])]


def read_record(path: Path) -> Record | None:
    files = _files(path)
    record = _file_record(files[0])
    whole = record and len(files) == math.prod(_stack_of_files(record)) and all(map(_file_record, files[1:]))
    return record if whole else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    if not (path.is_dir() and (files := _files(path)) and (record := read_record(path))):
        raise InputError(f"This is not a complete DICOM output of {SOFTWARE}. Reconstruct the scan again.")
    if record["format_version"] >= 3:  # before that, each frame was a series, in the order of the planes
        numbers = plane_numbers(_stack_of_files(record), record["stack_axes"])
        files = [files[index] for index in numbers.argsort(None)]
    planes = np.stack([_plane(file) for file in files])
    if PARTITIONS in record:
        volumes = planes.reshape(-1, record[PARTITIONS], *planes.shape[1:]).swapaxes(1, 3)
        planes = volumes.reshape(-1, *volumes.shape[2:])
    return None, np.ascontiguousarray(planes)


def _plane(file: Path) -> np.ndarray:
    with opened(file) as dataset:
        block = dataset.private_block(PRIVATE_GROUP, SOFTWARE)
        turn = Turn(*map(bool, json.loads(block[TURN_ELEMENT].value))) if TURN_ELEMENT in block else Turn()
        return turn.undone(frames_of(dataset)[0])

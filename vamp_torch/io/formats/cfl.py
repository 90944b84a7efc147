"""BART's pair of files: sizes in a text .hdr, and bare complex64 in Fortran order in a .cfl."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import as_volume, check_image_size
from vamp_torch.io.arrays.stored import Stored, mapped, raw
from vamp_torch.io.checksum import seal
from vamp_torch.io.guards import MAX_HEADER_BYTES, damaged
from vamp_torch.io.record import SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import Layout
from vamp_torch.text import decode

FORMAT_VERSION = 1
_RANK = 16
_DIMENSIONS = {"contrast": 5, "echo": 5, "repetition": 10, "time": 10, "phase": 11, "slice": 13, "batch": 15}
_SPARE_DIMENSIONS = (6, 7, 8, 9, 12, 15, 14)


def cfl_half(path: Path, suffix: str) -> Path | None:
    """The half with this suffix of the pair that `path` names, by either half or by their base name."""
    base = path.stem if path.suffix.lower() in (".cfl", ".hdr") else path.name
    halves = (path.parent / (base + form) for form in (suffix, suffix.upper(), suffix.title()))
    return next((half for half in halves if half.is_file()), None)


def section(header: Path, name: str) -> str:
    """The line after `# name`."""
    with header.open("rb") as file:
        lines = [line.strip() for line in decode(file.read(MAX_HEADER_BYTES)).splitlines() if line.strip()]
    pairs = itertools.pairwise(lines)
    return next((after for line, after in pairs if re.fullmatch(rf"#\s*{name}", line, re.IGNORECASE)), "")


def cfl_arrays(path: Path) -> dict[str, Stored]:
    header, data = cfl_half(path, ".hdr"), cfl_half(path, ".cfl")
    if header is None or data is None:
        missing = ".hdr" if header is None else ".cfl"
        raise InputError(f"The {missing} half of this BART pair is missing. Put both files in one folder.")
    sizes = section(header, "Dimensions").split()
    if not sizes or not all(size.isdecimal() for size in sizes):
        raise InputError(
            "The .hdr file lists no dimensions. Add a line of whole numbers after `# Dimensions`."
        )
    shape = [int(size) for size in sizes]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    length, dtype = data.stat().st_size, np.dtype("<c8")
    if length > math.prod(shape) * dtype.itemsize:
        raise damaged("the .cfl is longer than its .hdr declares")
    return {"": raw(mapped(data), range(length), tuple(shape), dtype, "F")}


def header_path(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def _dimensions(axes: Sequence[str]) -> list[int]:
    """BART's dimension for each axis of the stack."""
    chosen: list[int] = []
    for axis in axes:
        wishes = (_DIMENSIONS.get(axis), *_SPARE_DIMENSIONS)
        if not (free := [wish for wish in wishes if wish and wish not in chosen]):
            raise InputError("The scan has more axes than a cfl file can hold. Write .h5 instead.")
        chosen.append(free[0])
    return chosen


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    dimensions = _dimensions(layout.stack_axes)
    sizes = np.ones(_RANK, int)
    sizes[[0, 1, *dimensions]] = (*layout.image_shape, *layout.stack)
    strides = [8 * sizes[:dimension].prod() for dimension in dimensions]
    with path.open("w+b") as stream:

        def append(start: int, arrays: Arrays) -> None:
            # BART's order of planes is not the stack's.
            for number, plane in enumerate(arrays["image"], start):
                stream.seek(np.dot(np.unravel_index(number, layout.stack), strides))
                stream.write(plane.astype("<c8").tobytes("F"))

        yield append
        with header_path(path).open("w+b") as header:
            header.write(f"# Dimensions\n{' '.join(map(str, sizes))}\n# {SOFTWARE}\n".encode())
            header.write(encode(record) + b"\n")
            seal(header, stream)


def read_record(path: Path) -> Record | None:
    cfl_arrays(path)  # refuses a pair that is not whole
    return json.loads(section(header_path(path), SOFTWARE) or "null")


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    array, record = cfl_arrays(path)[""], read_record(path)
    sizes = [*array.shape, *[1] * (_RANK - len(array.shape))]
    plane = [0, 1] if sizes[2] == 1 else [0, 2] if sizes[1] == 1 else [1, 2]
    stack = _dimensions(record["stack_axes"]) if record else [0] if plane == [1, 2] else []
    order = [axis for axis in reversed(range(len(sizes))) if axis not in stack + plane] + stack + plane
    check_image_size([sizes[axis] for axis in order])
    image = as_volume(array.whole().reshape(sizes).transpose(order))
    return image, np.abs(image)

"""The complex image as BART's pair of files."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.checks import as_volume, check_size
from vamp_torch.io.readers.guards import damaged
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.record import SOFTWARE, Record, encode

_RANK = 16
_DIMENSIONS = {"contrast": 5, "echo": 5, "repetition": 10, "time": 10, "phase": 11, "slice": 13, "batch": 15}
_SPARE_DIMENSIONS = (6, 7, 8, 9, 12, 15, 14)


def header_path(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def _dimensions(axes: Sequence[str]) -> list[int]:
    """BART's dimension for each axis of the stack."""
    chosen: list[int] = []
    for axis in axes:
        wishes = (_DIMENSIONS.get(axis), *_SPARE_DIMENSIONS)
        chosen.append(next(wish for wish in wishes if wish and wish not in chosen))
    return chosen


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    dimensions = _dimensions(layout.stack_axes)
    sizes = np.ones(_RANK, int)
    sizes[[0, 1, *dimensions]] = (*layout.image_shape, *layout.stack)
    strides = [8 * sizes[:dimension].prod() for dimension in dimensions]
    header = f"# Dimensions\n{' '.join(map(str, sizes))}\n# {SOFTWARE}\n"
    header_path(path).write_bytes(header.encode() + encode(record) + b"\n")
    with path.open("wb") as stream:

        def append(start: int, arrays: Arrays) -> None:
            for number, plane in enumerate(
                arrays["image"], start
            ):  # BART's order of planes is not the stack's
                stream.seek(np.dot(np.unravel_index(number, layout.stack), strides))
                stream.write(plane.astype("<c8").tobytes("F"))

        yield append


def _section(path: Path, name: str) -> str | None:
    lines = [line.strip() for line in header_path(path).read_text("latin-1").splitlines()]
    return lines[lines.index(f"# {name}") + 1] if f"# {name}" in lines else None


def _sizes(path: Path) -> list[int]:
    sizes = [int(size) for size in (_section(path, "Dimensions") or "").split()]
    if 8 * math.prod(sizes) != path.stat().st_size:
        raise damaged("its size does not match its header")
    return sizes + [1] * (_RANK - len(sizes))


def check_replaceable(path: Path) -> None:
    """Analyze and NIfTI pairs also end in .hdr."""
    header = header_path(path)
    if header.exists() and header.stat().st_size and not _section(path, "Dimensions"):
        raise InputError(f"Cannot write {path}: {header} is not a BART header. Choose another output.")


def read_record(path: Path) -> Record | None:
    _sizes(path)
    return json.loads(_section(path, SOFTWARE) or "null")


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    sizes, record = _sizes(path), read_record(path)
    plane = [0, 1] if sizes[2] == 1 else [0, 2] if sizes[1] == 1 else [1, 2]
    stack = _dimensions(record["stack_axes"]) if record else [0] if plane == [1, 2] else []
    order = [axis for axis in reversed(range(len(sizes))) if axis not in stack + plane] + stack + plane
    check_size([sizes[axis] for axis in order])
    image = as_volume(np.fromfile(path, "<c8").reshape(sizes, order="F").transpose(order))
    return image, np.abs(image)

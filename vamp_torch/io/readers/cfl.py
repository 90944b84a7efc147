"""BART's pair of files: sizes in a text .hdr, and bare complex64 in Fortran order in a .cfl."""

import math
import re
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.readers.axes import AVERAGE, COIL, COLUMN, READOUT, ROW, SLICE
from vamp_torch.io.readers.guards import damaged
from vamp_torch.io.readers.stored import Named, Stored, mapped, raw

MAP_SET = "map set"
_NAMES = {3: COIL, 4: MAP_SET, 5: "contrast", 10: "time", 13: SLICE, 14: AVERAGE, 15: "batch"}
_HEADER_BYTES = 2**16


def cfl_half(path: Path, suffix: str) -> Path | None:
    """The half with this suffix of the pair that `path` names, by either half or by their base name."""
    base = path.stem if path.suffix.lower() in (".cfl", ".hdr") else path.name
    halves = (path.parent / (base + form) for form in (suffix, suffix.upper(), suffix.title()))
    return next((half for half in halves if half.is_file()), None)


def cfl_arrays(path: Path) -> dict[str, Stored]:
    header, data = cfl_half(path, ".hdr"), cfl_half(path, ".cfl")
    if header is None or data is None:
        missing = ".hdr" if header is None else ".cfl"
        raise InputError(f"The {missing} half of this BART pair is missing. Put both files in one folder.")
    with header.open("rb") as file:
        found = re.search(rb"^# *Dimensions\s*\n([ \t0-9]+)\r?$", file.read(_HEADER_BYTES), re.MULTILINE)
    if not found or not found[1].split():
        raise damaged("its .hdr lists no dimensions")
    shape = [int(size) for size in found[1].split()]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    length, dtype = data.stat().st_size, np.dtype("<c8")
    if length > math.prod(shape) * dtype.itemsize:
        raise damaged("the .cfl is longer than its .hdr declares")
    return {"": raw(mapped(data), range(length), tuple(shape), dtype, "F")}


def bart_axes(array: Stored) -> Named:
    """Of the three spatial axes, two longer than 1 make a plane and three make a volume."""
    long = [axis for axis, size in enumerate(array.shape[:3]) if size != 1]
    if len(long) < 2:
        raise InputError(
            f"BART sizes {array.shape} hold no Cartesian plane. Two of the first three must exceed 1."
        )
    names = _NAMES | dict(zip(long, (READOUT, ROW, COLUMN)[-len(long) :], strict=True))
    if len(long) == 3:
        names[13] = "slab"
    return Named(array, tuple(names.get(axis, f"dimension {axis}") for axis in range(len(array.shape))))

"""NumPy's .npy and .npz. Only headers are parsed, so nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from vamp_torch.errors import InputError
from vamp_torch.io.readers.guards import MAX_UNPACKED_BYTES, check_limit
from vamp_torch.io.readers.scratch import BLOCK_BYTES, Scratch
from vamp_torch.io.readers.stored import Bytes, Stored, mapped, raw


def npy_arrays(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        array = _array(file, mapped(path), path.stat().st_size)
    if array.kind == "O":
        raise InputError("The file holds pickled objects, which are never loaded. Save a numeric array.")
    return {"": array}


def npz_arrays(path: Path) -> dict[str, Stored]:
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        if not entries:
            raise InputError(
                "The archive holds no NumPy arrays, and pickles are never loaded. Save with numpy.savez."
            )
        arrays = {}
        for entry in entries:
            with archive.open(entry) as file:
                arrays[entry.filename.removesuffix(".npy")] = _array(
                    file, _unpacked(path, entry), entry.file_size
                )
        return arrays


def _unpacked(path: Path, entry: zipfile.ZipInfo) -> Scratch:
    def blocks() -> Iterator[bytes]:
        check_limit(entry.file_size, MAX_UNPACKED_BYTES, "unpacked bytes")
        with zipfile.ZipFile(path) as archive, archive.open(entry) as file:
            while block := file.read(BLOCK_BYTES):
                yield block

    return Scratch(blocks)


def _array(file: IO[bytes], source: Bytes, length: int) -> Stored:
    major, _ = npy_format.read_magic(file)
    read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        return Stored(shape, "O", lambda index: np.empty(0))
    return raw(source, range(file.tell(), length), shape, dtype, "F" if fortran else "C")

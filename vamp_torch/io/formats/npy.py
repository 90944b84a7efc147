"""NumPy's .npy and .npz. Only headers are parsed, so nothing is ever unpickled."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import as_volume, read_stored
from vamp_torch.io.arrays.stored import Bytes, Stored, mapped, raw
from vamp_torch.io.checksum import seal
from vamp_torch.io.guards import MAX_UNPACKED_BYTES, check_limit
from vamp_torch.io.record import SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import Layout
from vamp_torch.io.scratch import BLOCK_BYTES, Scratch

FORMAT_VERSION = 1
_MARK = f"\n{SOFTWARE} ".encode()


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


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    """The record follows the data, where NumPy does not look."""
    shape = tuple(int(size) for size in (*layout.stack, *layout.image_shape))
    with path.open("w+b") as stream:

        def append(start: int, arrays: Arrays) -> None:
            if start == 0:
                header = {"descr": arrays["image"].dtype.str, "fortran_order": False, "shape": shape}
                npy_format.write_array_header_1_0(stream, header)
            stream.write(arrays["image"].tobytes())

        yield append
        stream.write(_MARK + encode(record))
        seal(stream)


def read_record(path: Path) -> Record | None:
    array = npy_format.open_memmap(path, "r")
    with path.open("rb") as stream:
        stream.seek(array.offset + array.nbytes)
        return json.load(stream) if stream.read(len(_MARK)) == _MARK else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    planes = as_volume(read_stored(npy_arrays(path)[""]))
    return planes, np.abs(planes)

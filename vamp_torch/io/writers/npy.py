"""The complex image as a NumPy array. The record follows the data, where NumPy does not look."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vamp_torch.io.images.npy import read_npy
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.record import SOFTWARE, Record, encode

_MARK = f"\n{SOFTWARE} ".encode()


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    shape = tuple(int(size) for size in (*layout.stack, *layout.image_shape))
    with path.open("wb") as stream:
        header = {"descr": np.dtype(np.complex64).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)

        def append(start: int, arrays: Arrays) -> None:
            stream.write(arrays["image"].tobytes())

        yield append
        stream.write(_MARK + encode(record))


def read_record(path: Path) -> Record | None:
    array = np.lib.format.open_memmap(path, "r")
    with path.open("rb") as stream:
        stream.seek(array.offset + array.nbytes)
        return json.load(stream) if stream.read(len(_MARK)) == _MARK else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    planes = np.concatenate(read_npy(path))
    return planes, np.abs(planes)

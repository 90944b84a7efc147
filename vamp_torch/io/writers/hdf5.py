"""HDF5, laid out as `fastmri.evaluate` expects."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.checks import as_volume, read_stored
from vamp_torch.io.readers.hdf5 import datasets, open_hdf5
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.record import Record


class _DeferringFile(io.FileIO):
    """Keeps a failed write from the HDF5 library, which then cannot close the file and crashes at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    shape = (layout.count, *layout.image_shape)
    with _DeferringFile(path, "w+") as stream:
        with h5py.File(stream, "w") as file:

            def append(start: int, arrays: Arrays) -> None:
                for name, planes in arrays.items():
                    file.require_dataset(name, shape, planes.dtype)[start : start + len(planes)] = planes
                stream.check()

            yield append
            file.attrs.update({**record, "settings": json.dumps(record["settings"])})
            if layout.spacing is not None:
                file.attrs["spacing"] = layout.spacing
            if layout.affine is not None:
                file.attrs["affine"] = layout.affine
        stream.check()


def read_record(path: Path) -> Record | None:
    with open_hdf5(path) as file:
        record = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
    return {**record, "settings": json.loads(record["settings"])} if "settings" in record else record


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    arrays = datasets(path)
    image, magnitudes = (
        as_volume(read_stored(arrays[name])) if name in arrays else None
        for name in ("image", "reconstruction")
    )
    shown = image if magnitudes is None else magnitudes
    if shown is None:
        raise InputError("There is no `reconstruction` or `image` dataset. Give an output of `recon`.")
    return image, np.abs(shown)

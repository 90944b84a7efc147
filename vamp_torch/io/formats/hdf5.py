"""HDF5. Reading never follows a pointer into another file, and outputs suit `fastmri.evaluate`."""

import io
import itertools
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.flags import Flag, planes_by_flag
from vamp_torch.io.arrays.pictures import as_volume, read_stored
from vamp_torch.io.arrays.stored import Index, Stored, join_parts
from vamp_torch.io.checksum import seal
from vamp_torch.io.guards import (
    MAX_HEADER_BYTES,
    MAX_PLANES,
    MAX_UNPACKED_BYTES,
    check_limit,
    damaged,
    parsing,
    quoted,
)
from vamp_torch.io.record import FRAMES_ALONE, WARNINGS, Append, Arrays, Record, alone_entry
from vamp_torch.io.scan import Layout
from vamp_torch.io.scratch import Scratch

FORMAT_VERSION = 1
_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))
_MAX_LINKS = 8
_MAX_DEPTH = 3
_MOST_UNPACKINGS = 3  # of a whole dataset's worth of chunks, before it is unpacked once for good
_JSON_ATTRIBUTES = ("settings", WARNINGS)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    with parsing():
        try:
            file = h5py.File(path, "r")
        except OSError:  # another process holds the lock, or the file system has no locks
            file = h5py.File(path, "r", locking=False)
        with file:
            yield file


def member(group: h5py.Group, name: str, links: int = 0) -> h5py.Group | h5py.Dataset | None:
    """The object at the path `name`, followed one link at a time. None if there is none."""
    found = group.file if name.startswith("/") else group
    for step in filter(None, name.split("/")):
        link = found.get(step, getlink=True) if isinstance(found, h5py.Group) else None
        if link is None or links > _MAX_LINKS:
            return None
        if isinstance(link, h5py.ExternalLink):
            raise _outside(name)
        found = member(found, link.path, links + 1) if isinstance(link, h5py.SoftLink) else found[step]
    if isinstance(found, h5py.Dataset) and (found.is_virtual or found.external):
        raise _outside(name)
    return found


def _outside(name: str) -> InputError:
    return InputError(
        f"{quoted([name])} points into another file, and such links are not followed. "
        "Copy the data into this file."
    )


def datasets(path: Path, *, reverse: bool = False) -> dict[str, Stored]:
    """The file's arrays by path. `reverse` undoes the reversal of axes that MATLAB applies."""
    with open_hdf5(path) as file:
        return {name: _stored(path, name, found, reverse) for name, found in _walk(file, "", _MAX_DEPTH)}


def members(group: h5py.Group) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """What a group holds. Pointers into other files are passed over, unless the scan depends on them."""
    for name in group:
        try:
            found = member(group, name)
        except InputError:
            if name in ("kspace", "mask", "maps", "probabilities"):
                raise
            continue
        if found is not None and not name.startswith("#"):  # `#refs#` is MATLAB's own bookkeeping
            yield name, found


def _walk(group: h5py.Group, prefix: str, depth: int) -> Iterator[tuple[str, h5py.Dataset]]:
    for name, found in members(group):
        if isinstance(found, h5py.Dataset) and found.shape is not None:
            yield prefix + name, found
        elif isinstance(found, h5py.Group) and depth > 1 and found != group:
            yield from _walk(found, f"{prefix}{name}/", depth - 1)


class _Reader:
    """Reads parts of a dataset. If they keep cutting across its compressed chunks, it unpacks it to disk."""

    def __init__(self, path: Path, name: str, dataset: h5py.Dataset) -> None:
        self.shape, self.dtype = dataset.shape, dataset.dtype
        self.path, self.read = path, partial(_read, path, name)
        size = math.prod(self.shape) * self.dtype.itemsize
        is_as_in_memory = self.dtype.kind in "cf" and dataset.id.get_type() == h5py.h5t.py_create(self.dtype)
        is_whole = dataset.id.get_storage_size() == size
        self.offset = dataset.id.get_offset() if is_as_in_memory and is_whole else None  # None for chunks too
        may_unpack = dataset.compression and not self.dtype.hasobject and 0 < size <= MAX_UNPACKED_BYTES
        self.chunks, self.wasted = dataset.chunks if may_unpack else (), 0
        self.unpacked = Scratch(partial(_slabs, self.read, self.shape, self.chunks))

    def __call__(self, index: Index) -> np.ndarray:
        spans = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        if self.offset is not None and spans and all(spans):
            first, last = (np.ravel_multi_index([span[end] for span in spans], self.shape) for end in (0, -1))
            # One run of bytes needs no h5py, whose lock would let only one thread read or write at a time.
            if (count := math.prod(map(len, spans))) == last + 1 - first:
                offset = self.offset + first * self.dtype.itemsize
                return np.fromfile(self.path, self.dtype, count, offset=offset).reshape([*map(len, spans)])
        if self.chunks:
            touched = (
                (span[-1] // side - span[0] // side + 1) * side if span else 0
                for span, side in zip(spans, self.chunks, strict=True)
            )
            self.wasted += math.prod(touched) - math.prod(map(len, spans))
            if self.wasted > _MOST_UNPACKINGS * math.prod(self.shape):
                return np.array(self.unpacked().view(self.dtype).reshape(self.shape)[index])
        return self.read(index)


def _read(path: Path, name: str, index: tuple[int | slice, ...]) -> np.ndarray:
    with open_hdf5(path) as file:
        found = member(file, name)
        if found is None or not found.id.get_storage_size():
            raise damaged(f"{quoted([name])} was never written")
        return np.asarray(found[index])


def _slabs(
    read: Callable[..., np.ndarray], shape: tuple[int, ...], chunks: tuple[int, ...]
) -> Iterator[bytes]:
    """The values in order, in the smallest pieces that cut no chunk."""
    axis = next((axis for axis, side in enumerate(chunks) if side > 1), len(shape) - 1)
    for *leading, start in itertools.product(*map(range, shape[:axis]), range(0, shape[axis], chunks[axis])):
        yield read((*leading, slice(start, start + chunks[axis]))).tobytes()


def _stored(path: Path, name: str, dataset: h5py.Dataset, reverse: bool) -> Stored:
    fields = set(dataset.dtype.names or ())
    parts = next((names for names in _PART_NAMES if fields == set(names)), None)
    read, step = _Reader(path, name, dataset), -1 if reverse else 1

    def load(index: Index) -> np.ndarray:
        values = read(index[::step])
        values = join_parts(values[parts[0]], values[parts[1]]) if parts else values
        return values.T if reverse else values

    return Stored(dataset.shape[::step], "c" if parts else dataset.dtype.kind, load)


def text(dataset: h5py.Dataset) -> bytes:
    """The string in a dataset, however it was stored."""
    check_limit(math.prod(dataset.shape) * dataset.dtype.itemsize, MAX_HEADER_BYTES, "bytes of header")
    values = np.asarray(dataset[()])
    if values.dtype.kind in "iu":
        return values.astype(np.uint8).tobytes()
    return b"".join(item.encode() if isinstance(item, str) else bytes(item) for item in values.ravel())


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
            created: dict[str, h5py.Dataset] = {}

            def append(start: int, arrays: Arrays) -> None:
                for name, planes in arrays.items():
                    if name not in created:
                        created[name] = file.create_dataset(name, shape[: planes.ndim], planes.dtype)
                    created[name][start : start + len(planes)] = planes
                stream.check()

            yield append
            file.attrs["flag_names"] = file["flags"].attrs["names"] = [flag.name for flag in Flag]
            attributes = record | {
                name: json.dumps(record[name]) for name in _JSON_ATTRIBUTES if name in record
            }
            # What is said of each plane is a dataset, since an attribute holds only 64 kB.
            file.attrs.update({name: value for name, value in attributes.items() if name not in file})
            if layout.spacing is not None:
                file.attrs["spacing"] = layout.spacing
            if layout.affine is not None:
                file.attrs["affine"] = layout.affine
        stream.check()
    with path.open("r+b") as written:
        seal(written)


def read_record(path: Path) -> Record | None:
    with open_hdf5(path) as file:
        record = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
        if "flag_names" in record and (flags := member(file, "flags")) is not None:
            record["flags"] = planes_by_flag(flags[:MAX_PLANES].tolist())
            if (alone := member(file, FRAMES_ALONE)) is not None:
                record |= alone_entry(alone[:MAX_PLANES].tolist())
    return record | {name: json.loads(record[name]) for name in _JSON_ATTRIBUTES if name in record}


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

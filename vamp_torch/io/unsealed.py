"""Whether an output with no checksum of its bytes was edited, as far as can be told.

Earlier releases kept a CRC-32 of the values at most. So does a stream that was saved from a pipe.
"""

import math
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from vamp_torch.io.formats import cfl, dicom, hdf5, mrd_images, nifti, npy
from vamp_torch.io.record import CHECKSUM, OutputFormat, Record

_DATASETS = ("image", "reconstruction", "error")
_ATTRIBUTES = {
    *("format_version", "version", "stack", "stack_axes", "settings", "spacing", "affine"),
    *("flags", "flag_names", "worst_planes", "worst_nmse_db", CHECKSUM),
}


def seems_untouched(module: OutputFormat, path: Path, record: Record) -> bool:
    if module is hdf5:
        return _is_untouched_hdf5(path, record)
    if module is nifti:
        with nifti.open_nifti(path) as volume:
            is_plain = volume.get_data_dtype() == np.float32 and len(volume.header.extensions) == 1
            file, size = volume.file_map["image"].fileobj, 4 * math.prod(volume.shape)
            return is_plain and _matches(record.get(CHECKSUM), _blocks(file, volume.dataobj.offset, size))
    if module is dicom:
        return "patient_details" in record["settings"] or not dicom.names_a_patient(path)
    with path.open("rb") as file:
        if module is mrd_images:
            return all(_matches(crc, _blocks(file, *span)) for crc, span in mrd_images.checksums(path))
        if module is npy:
            array = np.lib.format.open_memmap(path, "r")
            return _matches(record.get(CHECKSUM), _blocks(file, 0, array.offset + array.nbytes))
        return module is not cfl or _matches(record.get(CHECKSUM), _blocks(file, 0, path.stat().st_size))


def _is_untouched_hdf5(path: Path, record: Record) -> bool:
    with hdf5.open_hdf5(path) as file:
        found = [hdf5.member(file, name) for name in file]
        planes = (plane.tobytes() for name in _DATASETS for plane in file.get(name, ()))
        return (
            {"reconstruction"} <= set(file) <= {*_DATASETS, "flags"}
            and set(record) <= _ATTRIBUTES
            and all(isinstance(each, h5py.Dataset) and set(each.attrs) <= {"names"} for each in found)
            and _matches(record.get(CHECKSUM), planes)
        )


def _blocks(file: IO[bytes], offset: int, size: int) -> Iterator[bytes]:
    file.seek(offset)
    while size > 0 and (block := file.read(min(size, 2**15))):
        size -= len(block)
        yield block


def _matches(stored: int | None, blocks: Iterable[bytes]) -> bool:
    crc = 0
    for block in () if stored is None else blocks:
        crc = zlib.crc32(block, crc)
    return stored in (None, crc)

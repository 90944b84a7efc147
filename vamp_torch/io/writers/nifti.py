"""NIfTI magnitudes, as (row, column, slice, ...)."""

import gzip
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.io.images.nifti import open_nifti, read_nifti
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.geometry import patient_affine, spacing
from vamp_torch.io.writers.record import SOFTWARE, Record, encode

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MAX_AXES = 7


def _is_compressed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _header(layout: Layout, record: Record) -> Any:
    import nibabel

    # The first axis varies fastest in NIfTI, so reversing the stack lets planes be written as they come.
    shape = (*layout.image_shape, *reversed(layout.stack))
    if len(shape) > _MAX_AXES:
        shape = (*shape[: _MAX_AXES - 1], math.prod(shape[_MAX_AXES - 1 :]))
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    header.set_zooms((*spacing(layout)[[1, 2, 0]], *[1] * (len(shape) - 3)))
    if layout.spacing is not None or layout.affine is not None:
        header.set_xyzt_units("mm")
    if layout.affine is not None:  # otherwise both codes stay 0, which says that the orientation is unknown
        affine = _LPS_TO_RAS @ patient_affine(layout)[:, [1, 2, 0, 3]]
        header.set_sform(affine, "scanner")
        header.set_qform(affine, "scanner")
    header["descrip"] = SOFTWARE
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", encode(record)))
    return header


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    # Noisy floats hardly shrink further at the slower levels.
    with gzip.open(path, "wb", compresslevel=1) if _is_compressed(path) else path.open("wb") as stream:
        _header(layout, record).write_to(stream)

        def append(start: int, arrays: Arrays) -> None:
            stream.write(arrays["reconstruction"].transpose(0, 2, 1).tobytes())

        yield append


def read_record(path: Path) -> Record | None:
    with open_nifti(path) as volume:
        if volume.header["descrip"].item() != SOFTWARE.encode():
            return None
        size = volume.dataobj.offset + 4 * math.prod(volume.shape)
    if _is_compressed(path):
        with path.open("rb") as stream:
            stream.seek(-4, os.SEEK_END)  # a gzip file ends with its length when unpacked
            whole = int.from_bytes(stream.read(), "little") == size % 2**32
    else:
        whole = path.stat().st_size == size
    return json.loads(volume.header.extensions[0].get_content()) if whole else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    planes = np.concatenate(read_nifti(path))
    return planes, np.abs(planes)

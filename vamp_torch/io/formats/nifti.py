"""NIfTI images, with slices on the third axis as stored. An output holds magnitudes or phases."""

import gzip
import io
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import as_volume, check_image_size
from vamp_torch.io.checksum import seal
from vamp_torch.io.formats import bids
from vamp_torch.io.guards import NotKspaceError
from vamp_torch.io.record import SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import TOLERANCE_MM, Layout, time_axis

FORMAT_VERSION = 2  # only a file of joined slabs needs it
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MAX_AXES = 7
_NOT_ANATOMY = {
    r"_(mask|dseg|probseg)\.nii": "a mask or a segmentation",
    r"_(phase[12]?|phasediff|fieldmap)\.nii": "a phase or field map",
    r"part-(real|imag).*\.nii": "half of a complex image",
}


@contextmanager
def open_nifti(path: Path) -> Iterator[Any]:
    """A nibabel image, chosen by content: `nibabel.load` goes by suffix and trips on mixed case."""
    import nibabel

    with path.open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        kinds = (nibabel.Nifti1Image, nibabel.Nifti2Image)
        kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
        if kind is None:
            raise InputError("This NIfTI file is incomplete. Replace or remove it.")
        yield kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)


def read_nifti(path: Path) -> list[np.ndarray]:
    """A BIDS magnitude comes with the phase that lies beside it, and a real part with its imaginary one."""
    if "part-phase" in path.name:
        raise NotKspaceError(
            "a phase", "This is a BIDS phase image. Give the part-mag file beside it, and both will be read."
        )
    volumes, phase = _volumes(path), _partner(path, "mag", "phase")
    if not (partner := phase or _partner(path, "real", "imag")):
        return volumes
    others = np.array(_volumes(partner))
    if others.shape != np.shape(volumes) or np.iscomplexobj(others):
        raise InputError(
            f"{partner.name} differs from this file in size or type, so the two do not form one complex "
            "image. Correct the pair."
        )
    joined = volumes * np.exp(1j * _in_radians(others)) if phase else volumes + 1j * others
    return [as_volume(volume) for volume in joined]


def is_second_part(path: Path) -> bool:
    """Whether reading another file brings this one along."""
    return bool(_partner(path, "phase", "mag") or _partner(path, "imag", "real"))


def other_contents(path: Path) -> str | None:
    """What a BIDS name says that the file holds, if that is not anatomy."""
    if _partner(path, "real", "imag"):
        return None
    return next((what for name, what in _NOT_ANATOMY.items() if re.search(name, path.name)), None)


def _partner(path: Path, own: str, other: str) -> Path | None:
    partner = path.with_name(path.name.replace(f"part-{own}", f"part-{other}"))
    return partner if partner != path and ".nii" in path.name.lower() and partner.exists() else None


def _in_radians(phases: np.ndarray) -> np.ndarray:
    """BIDS also allows a scanner's own units, in which the range of the values is one turn."""
    low, high = phases.min(), phases.max()
    return phases if max(-low, high) < 2.01 * np.pi else phases * (2 * np.pi / (high - low + 1))


def _volumes(path: Path) -> list[np.ndarray]:
    """One volume for each index of the fourth and later axes."""
    with open_nifti(path) as image:
        check_image_size((*image.shape[2:], *image.shape[:2]))
        values = np.asarray(image.dataobj)
        image.file_map["image"].fileobj.read(1)  # gzip checks its sum only on reaching the end
    values = values.reshape(*(*values.shape, 1)[:3], -1, order="F")
    return [as_volume(volume) for volume in values.transpose(3, 2, 0, 1)]


def _is_compressed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _with_slabs_joined(layout: Layout) -> Layout | None:
    """Slabs that abut, as one volume. A NIfTI file has only one affine to place them with."""
    if layout.affines is None or layout.stack_axes[-2:-1] != ("slab",):
        return None
    *leading, slabs, slices = layout.stack
    affines, (rows, columns) = layout.affines[:slabs], layout.image_shape
    # Partitions are the slices of a stack of stars or spirals, and the columns of a Cartesian scan.
    for axis, size in ((0, slices), (2, columns)):
        abutting = np.tile(affines[0], (slabs, 1, 1))
        abutting[..., 3] += np.outer(size * np.arange(slabs), affines[0, :, axis])
        corners = np.diag([slices, rows, columns, 1])
        if np.allclose(affines @ corners, abutting @ corners, rtol=0, atol=TOLERANCE_MM):
            return replace(
                layout,
                stack=(*leading, slices if axis else slabs * slices),
                stack_axes=(*layout.stack_axes[:-2], layout.stack_axes[-1]),
                image_shape=(rows, slabs * columns if axis else columns),
                affine=affines[0],
            )
    return None


def _header(layout: Layout, record: Record) -> Any:
    import nibabel

    # The first axis varies fastest in NIfTI, so reversing the stack lets planes be written as they come.
    shape = (*layout.image_shape, *reversed(layout.stack))
    if len(shape) > _MAX_AXES:
        shape = (*shape[: _MAX_AXES - 1], math.prod(shape[_MAX_AXES - 1 :]))
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    zooms, time_unit = [*layout.steps()[[1, 2, 0]], *[1] * (len(shape) - 3)], None
    if (axis := time_axis(layout.stack_axes)) is not None and (step := layout.time_step()):
        place = len(layout.stack) + 1 - axis
        if shape[place : place + 1] == (layout.stack[axis],):  # not folded into the last axis with others
            zooms[place], time_unit = step / 1000, "sec" if place == 3 else None  # the unit is the 4th axis's
    header.set_zooms(zooms)
    header.set_xyzt_units(None if layout.spacing is None and layout.affine is None else "mm", time_unit)
    if layout.affine is not None:  # otherwise both codes stay 0, which says that the orientation is unknown
        affine = _LPS_TO_RAS @ layout.patient_affine()[:, [1, 2, 0, 3]]
        header.set_sform(affine, "scanner")
        header.set_qform(affine, "scanner")
    header["descrip"] = SOFTWARE
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", encode(record)))
    return header


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    joined, places = _with_slabs_joined(layout), np.arange(layout.count)
    if joined is None:
        record["format_version"] = 1
    elif joined.image_shape != layout.image_shape:  # the slabs of each slice lie side by side
        places = places.reshape(-1, *layout.stack[:-3:-1]).swapaxes(1, 2).ravel()
    with tempfile.TemporaryFile(dir=path.parent) as spool:  # the record comes first, but is known last

        def append(start: int, arrays: Arrays) -> None:
            for place, plane in zip(places[start:], arrays["reconstruction"], strict=False):
                spool.seek(place * plane.nbytes)
                spool.write(plane.tobytes("F"))

        yield append
        _header(joined or layout, record).write_to(header := io.BytesIO())
        seal(header, spool)
        spool.seek(0)
        # Noisy floats hardly shrink further at the slower levels. The time of writing is left out.
        with gzip.GzipFile(path, "wb", 1, mtime=0) if _is_compressed(path) else path.open("wb") as stream:
            stream.write(header.getvalue())
            shutil.copyfileobj(spool, stream)


def sidecar(layout: Layout) -> bytes | None:
    return bids.sidecar(_with_slabs_joined(layout) or layout)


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
    planes, record = np.concatenate(_volumes(path)), None
    with suppress(LookupError, ValueError):  # another tool may have saved it without its record
        record = read_record(path)
    if (
        record
        and record["format_version"] == 2
        and len(planes) * record["stack"][-2] == math.prod(record["stack"])
    ):
        (slabs, slices), (rows, columns) = record["stack"][-2:], planes.shape[1:]
        planes = planes.reshape(-1, slices, rows, slabs, columns // slabs).transpose(0, 3, 1, 2, 4)
        planes = planes.reshape(-1, rows, columns // slabs)
    return planes, np.abs(planes)

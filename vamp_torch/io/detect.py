"""Telling formats apart by their content."""

import gzip
import re
import struct
import zlib
from enum import StrEnum
from pathlib import Path

import h5py

from vamp_torch.errors import InputError
from vamp_torch.io.formats import hdf5
from vamp_torch.io.formats.cfl import cfl_half
from vamp_torch.io.formats.mrd import mrd_groups
from vamp_torch.io.formats.mrd_stream.messages import PIPE, starts_stream
from vamp_torch.io.guards import parsing


class Format(StrEnum):
    HDF5 = "HDF5"
    MRD = "MRD"
    MRD_STREAM = "MRD stream"
    TWIX = "Siemens twix"
    CFL = "BART cfl"
    MAT5 = "MATLAB v5"
    MAT73 = "MATLAB v7.3"
    NPY = "NumPy npy"
    NPZ = "NumPy npz"
    NIFTI = "NIfTI"
    DICOM = "DICOM"
    PNG = "PNG"


_SUFFIXES = {".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd", ".dat", ".cfl", ".mat", ".npy", ".npz"}
PICTURES = (Format.NIFTI, Format.DICOM, Format.PNG)
_PICTURE_SUFFIXES = (".nii", ".nii.gz", ".dcm", ".png")
_IMAGE_MARKS: tuple[tuple[str, int, tuple[bytes, ...]], ...] = (
    (Format.NIFTI, 344, (b"n+1\0", b"ni1\0")),
    (Format.NIFTI, 4, (b"n+2\0", b"ni2\0")),
    (Format.DICOM, 128, (b"DICM",)),
    (Format.PNG, 0, (b"\x89PNG",)),
    ("JPEG", 0, (b"\xff\xd8\xff",)),
    ("TIFF", 0, (b"II*\0", b"MM\0*")),
)
_HEAD_BYTES = 512
_SAVE = "and save the k-space with numpy.savez"


def detect(path: Path) -> Format:
    """The format of a file of k-space, arrays or images. Any other file is refused."""
    if path == PIPE:
        return Format.MRD_STREAM
    with parsing():
        if path.is_fifo():
            raise InputError(
                "This is not a regular file but a pipe. "
                "Send an MRD stream to standard input, and give - as the input."
            )
        if _is_cfl(path):
            return Format.CFL
        if not path.is_file():
            what = "This is not a regular file" if path.exists() else "There is no such file"
            raise InputError(f"{what}. Check the path.")
        head = _head(path)
        found = _by_signature(path, head)
        found = _hdf5_dialect(path, head) if found is Format.HDF5 else found
        if found in (None, Format.HDF5) and (way_on := _foreign_format(path, head)):
            raise InputError(way_on)
        kind = found or _image_kind(path, head)
        if kind is None and path.suffix.lower() == ".dcm":  # old files have no mark
            kind = Format.DICOM
        if not isinstance(kind, Format):
            raise _unknown(kind, head)
        return kind


def looks_like_scan(path: Path) -> bool:
    """Whether a folder run should try this file. A broken one counts, so that it is reported."""
    suffix = path.suffix.lower()
    if path.name.startswith(".") or suffix == ".hdr" or path.is_dir():
        return False
    if suffix in _SUFFIXES:
        return True
    try:
        # Any zip archive begins as an .npz does.
        return path.is_file() and (
            _by_signature(path, head := _head(path)) not in (None, Format.NPZ)
            or bool(_foreign_format(path, head))
        )
    except OSError:
        return False


def looks_like_data(path: Path) -> bool:
    """Whether a search for images should try this file."""
    if path.name.lower().endswith(_PICTURE_SUFFIXES) or looks_like_scan(path):
        return path.is_file()
    try:
        return path.is_file() and path.suffix.lower() != ".hdr" and _image_kind(path, _head(path)) in PICTURES
    except OSError:
        return False


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_cfl(path: Path) -> bool:
    """A .cfl has no signature, so it goes by its name unless it proves to be something else."""
    if not path.exists():
        return path.suffix.lower() not in (".cfl", ".hdr") and cfl_half(path, ".cfl") is not None
    if path.suffix.lower() == ".cfl":
        return cfl_half(path, ".hdr") is not None or _by_signature(path, _head(path)) is None
    return path.suffix.lower() == ".hdr" and _image_kind(path, _head(path)) is None


def _by_signature(path: Path, head: bytes) -> Format | None:
    if head.startswith(b"\x93NUMPY"):
        return Format.NPY
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return Format.NPZ
    if h5py.is_hdf5(path):
        return Format.HDF5
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return Format.MAT5
    if _is_twix(head):
        return Format.TWIX
    return Format.MRD_STREAM if starts_stream(head) else None


def _is_twix(head: bytes) -> bool:
    if len(head) < 32:
        return False
    first, count, _, _, offset = struct.unpack_from("<IIIIQ", head)
    is_raid = first == 0 and 1 <= count <= 64 and 9736 <= offset < 2**40 and offset % 512 == 0
    return is_raid or (count <= 64 and head[8:].startswith((b"Config\0", b"Dicom\0", b"Meas")))


def _hdf5_dialect(path: Path, head: bytes) -> Format:
    with hdf5.open_hdf5(path) as file:
        if head.startswith(b"MATLAB") or any("MATLAB_class" in item.attrs for _, item in hdf5.members(file)):
            return Format.MAT73
        return Format.MRD if hdf5.member(file, "kspace") is None and mrd_groups(file) else Format.HDF5


def _image_kind(path: Path, head: bytes) -> str | None:
    if head.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as file:
                head = file.read(_HEAD_BYTES)
        except (OSError, EOFError, zlib.error):
            return None
    return next((kind for kind, offset, marks in _IMAGE_MARKS if head[offset:].startswith(marks)), None)


def _unknown(image_kind: str | None, head: bytes) -> InputError:
    if image_kind:
        return InputError(
            f"This is a {image_kind} image, not k-space. "
            "Give the raw data, or convert the image to PNG for `vamp-torch simulate`."
        )
    if head.startswith((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5")):
        return InputError("This is a pickle, and pickles are never loaded. Save the array with numpy.save.")
    return InputError(
        f"The file is {'truncated, or not in a supported format' if head else 'empty'}. "
        "Give HDF5, MRD, Siemens twix, BART cfl, MATLAB (v5 to v7.3) or NumPy data."
    )


def _foreign_format(path: Path, head: bytes) -> str | None:
    """What to tell the owner of another vendor's file, which is told by its name and its neighbours."""
    name, suffix = path.name.lower(), path.suffix.lower()

    def beside(*names: str) -> bool:
        return any((path.parent / form).exists() for each in names for form in (each, each.upper()))

    def with_partner(ending: str) -> bool:
        return any(path.with_suffix(form).exists() for form in (ending, ending.upper()))

    if re.fullmatch(r"fid|ser|rawdata\.job\d+", name) and beside("acqp"):
        return f"This is Bruker data. Read it with the Python package brukerapi, {_SAVE}."
    if name == "fid" and beside("procpar"):
        return f"This is Agilent data. Read it with the Python package nmrglue, {_SAVE}."
    if re.fullmatch(r"p\d+.*\.7|scanarchive.*\.h5", name):
        return "This is GE raw data. Convert it to MRD with ge_to_ismrmrd."
    if suffix in (".data", ".list") and with_partner(".data") and with_partner(".list"):
        return f"This is a Philips .data and .list export. Read it with GPI's philips-data-reader, {_SAVE}."
    if suffix in (".raw", ".lab") and with_partner(".raw") and with_partner(".lab"):
        return "This is Philips raw data. Convert it to MRD with philips_to_ismrmrd."
    if head.startswith((b"yardl", b'{"yardl"')):
        return (
            "This is a stream of MRD version 2, which is not supported. "
            "Convert it to version 1 with the MRD project's tools."
        )
    return None

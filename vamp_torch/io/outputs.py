"""Outputs by name: their format, the paths that they take up, and finished ones read back."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch._version import __version__
from vamp_torch.atomic import check_target, write_errors
from vamp_torch.errors import InputError, ScanWarning
from vamp_torch.io.checksum import is_intact
from vamp_torch.io.detect import Format, detect
from vamp_torch.io.formats import cfl, dicom, hdf5, mrd_images, nifti, npy, png
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.guards import blaming, parsing
from vamp_torch.io.record import (
    ARITHMETIC,
    CHECKSUM,
    INCOMPLETE,
    PHASE,
    SOFTWARE,
    OutputFormat,
    Record,
)
from vamp_torch.io.replacing import EARLIER_OUTPUTS, check_replaceable, holds_no_scan

_FORMATS: dict[str, OutputFormat] = {
    ".h5": hdf5,
    ".hdf5": hdf5,
    ".nii": nifti,
    ".nii.gz": nifti,
    ".dcm": dicom,
    ".mrd": mrd_images,
    ".cfl": cfl,
    ".npy": npy,
    ".png": png,
}
SUFFIXES = tuple(_FORMATS)
_COMPLEX = (hdf5, cfl, npy)
# The formats that have no room for these, and put them in an output beside the image.
_BESIDE = {"error": (nifti, dicom, cfl, npy), PHASE: (nifti, dicom)}
NO_CHECKSUM = (
    "has no checksum to show that it is unedited, as it comes from an earlier release or from a pipe"
)


def suffix_of(path: Path) -> str:
    for suffix in SUFFIXES:
        if path.name.lower().endswith(suffix):
            return path.name[-len(suffix) :]
    raise InputError(
        f"The output format of {path} is unknown. End its name with one of {', '.join(SUFFIXES)}."
    )


def format_of(path: Path) -> OutputFormat:
    return mrd_images if path == PIPE else _FORMATS[suffix_of(path).lower()]


def side_paths(path: Path, *, error: bool = True, phase: bool = True) -> dict[str, Path]:
    """Where the error map and the phase lie, by what they hold, if the format has no room for them."""
    wanted = {"error": error, PHASE: phase}
    return {
        holds: path.with_name(f"{path.name.removesuffix(suffix_of(path))}.{holds}{suffix_of(path)}")
        for holds, formats in _BESIDE.items()
        if wanted[holds] and format_of(path) in formats
    }


def phase_setting(path: Path, *, phase: bool) -> dict[str, bool]:
    """What asking for the phase adds to an output's settings. A complex image has it anyway."""
    if phase and format_of(path) is png:
        raise InputError(
            "A PNG is only a preview, and cannot hold the phase. Write NIfTI, DICOM or MRD instead."
        )
    return {PHASE: True} if phase and format_of(path) not in _COMPLEX else {}


def keeps_phase(path: Path, *, phase: bool) -> bool:
    return phase or format_of(path) in _COMPLEX


def parts(path: Path) -> list[Path]:
    """The files or the folder that are moved into place."""
    return [path, cfl.header_path(path)] if format_of(path) is cfl else [path]


def output_files(path: Path) -> list[Path]:
    """Every path that writing `path` would create or replace."""
    with write_errors(path):
        return parts(path) + (sorted(path.rglob("*")) if format_of(path) is dicom and path.is_dir() else [])


def check_output(path: Path, *, may_move: bool = False) -> None:
    """Refuse an unknown suffix, or a place where the output cannot or must not go.

    With `may_move`, an output that lacks a checksum passes, and the caller must move it aside.
    """
    if path == PIPE:
        return
    module = format_of(path)
    for part in parts(path):
        check_target(part, folder=module is dicom)
    with write_errors(path):
        if lacks_checksum(path):
            if may_move:
                return
            raise InputError(
                f"{path} {NO_CHECKSUM}. It is not replaced: choose another output, or move or delete it."
            )
        if _holds_work(path):
            raise InputError(
                f"{path} holds something that {SOFTWARE} did not write, so it is not replaced. "
                "Choose another output, or delete it."
            )
        if module is not dicom:
            check_replaceable(path, lambda old: is_output(old) or holds_no_scan(old))
        header = cfl.header_path(path)  # Analyze and NIfTI pairs also end in .hdr
        if (
            module is cfl
            and header.exists()
            and header.stat().st_size
            and not cfl.section(header, "Dimensions")
        ):
            raise InputError(f"Cannot write {path}: {header} is not a BART header. Choose another output.")


def lacks_checksum(path: Path) -> bool:
    """Whether it is an output in which an edit would go unseen. A CRC-32 covers only the pixels."""
    record = _record_of_any_part(path)
    return "version" in record and not isinstance(record.get(CHECKSUM), str)


def places_aside(paths: Sequence[Path]) -> dict[Path, Path]:
    """Where the parts of outputs from one folder can go under their own names, and replace nothing."""
    files = [part for path in paths for part in parts(path)]
    if not files:
        return {}
    folders = (files[0].with_name(EARLIER_OUTPUTS + f"-{number}" * (number > 1)) for number in count(1))
    free = next(
        folder
        for folder in folders
        if (folder.is_dir() or not os.path.lexists(folder))
        and not any(os.path.lexists(folder / file.name) for file in files)
    )
    return {file: free / file.name for file in files}


def is_disposable(side: Path, holds: str) -> bool:
    """Whether it is an error map or a phase just as we wrote it, with none of the user's work in it."""
    return stored_record(side).get("holds") == holds and not _holds_work(side)


def sidecar_path(path: Path) -> Path | None:
    return (
        path.with_name(f"{path.name.removesuffix(suffix_of(path))}.json")
        if format_of(path) is nifti
        else None
    )


def is_own_sidecar(sidecar: Path) -> bool:
    with suppress(OSError):
        return sidecar.is_file() and is_intact(sidecar)
    return False


def _holds_work(path: Path) -> bool:
    """Whether it is an output that may have been edited, or a folder or picture that may be one."""
    if _record_of_any_part(path):
        return not _is_intact(path)
    if format_of(path) is dicom:
        return path.is_dir() and any(path.iterdir())
    with suppress(InputError):
        return format_of(path) is png and detect(path) is Format.PNG  # editors drop the record
    return False


def _record_of_any_part(path: Path) -> Record:
    """Files may be missing from a DICOM folder, but none may be added."""
    if format_of(path) is not dicom:
        return stored_record(path)
    is_folder = os.path.isdir(path)  # noqa: PTH112, as `Path` raises on a long name
    return (is_folder and dicom.record_of_part(path)) or {}


def _is_intact(path: Path) -> bool:
    with suppress(InputError), parsing():
        if format_of(path) is dicom:
            return all(is_intact(file) for file in path.iterdir() if file.stat().st_size)
        return is_intact(*reversed(parts(path)))  # a cfl's checksum is in its header
    return False


def stored_record(path: Path) -> Record:
    """Of a finished output. It is empty for a missing, foreign or broken file."""
    try:
        with blaming(path):
            record = format_of(path).read_record(path)
    except InputError:
        return {}
    if isinstance(record, dict) and isinstance(record.get("format_version"), int):
        return record if isinstance(record.get("settings"), dict) else {}
    return {}


def is_output(path: Path) -> bool:
    return bool(stored_record(path))


def stored_settings(path: Path) -> dict[str, Any] | None:
    return stored_record(path).get("settings")


def is_finished(path: Path, settings: dict[str, Any]) -> bool:
    """Whether writing `path` would change nothing. Another release may give another image."""
    record = stored_record(path)
    if record.get("version") != __version__ or INCOMPLETE in record:
        return False
    ignored = {ARITHMETIC: None}  # another machine's gives as good an image
    is_same = record["settings"] | ignored == settings | ignored
    return is_same and record["format_version"] <= format_of(path).FORMAT_VERSION


def read_reconstruction(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    """The complex image, or None where the file has no phase, and the magnitudes: each (planes, h, w).

    A phase beside the output comes along. Given alone, its radians take the place of the magnitudes.
    """
    module, record = format_of(path), stored_record(path)
    if (version := record.get("format_version", 0)) > module.FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release reads only up to "
            f"{module.FORMAT_VERSION}. "
            "Upgrade vamp-torch."
        )
    with blaming(path):
        path.stat()  # a missing file gets the same words in every format
        image, magnitudes = module.read_planes(path)
    if INCOMPLETE in record:
        warnings.warn(f"{path} is incomplete. {record[INCOMPLETE]}", ScanWarning, 2)
    if record.get("holds") == PHASE:
        return None, magnitudes if image is None else image
    if (phase := _read_beside(path, PHASE, record)) is not None and phase.shape == magnitudes.shape:
        return magnitudes * np.exp(1j * phase), magnitudes
    return image if image is not None and np.iscomplexobj(image) else None, magnitudes


def read_error(path: Path) -> np.ndarray | None:
    """The (planes, h, w) error map that was written with an output, if any."""
    if format_of(path) is hdf5:
        with blaming(path):
            error = hdf5.datasets(path).get("error")
            return None if error is None else error.whole()
    if format_of(path) is mrd_images:
        with blaming(path):
            return mrd_images.read_error(path)
    return _read_beside(path, "error", stored_record(path))


def _read_beside(path: Path, holds: str, record: Record) -> np.ndarray | None:
    if (beside := side_paths(path).get(holds)) is None:
        return None
    its_record = stored_record(beside)
    is_of_one_run = all(its_record.get(key) == record.get(key) for key in ("version", "settings"))
    is_its_own = is_of_one_run and its_record.get("holds") == holds
    return read_reconstruction(beside)[1] if is_its_own else None

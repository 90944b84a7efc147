"""Outputs by name: their format, the paths that they take up, and finished ones read back."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.atomic import check_target, write_errors
from vamp_torch.errors import InputError
from vamp_torch.io.formats import cfl, dicom, hdf5, nifti, npy, png
from vamp_torch.io.guards import blaming, parsing
from vamp_torch.io.record import ARITHMETIC, CONTENTS, SOFTWARE, OutputFormat, Record
from vamp_torch.io.replacing import check_replaceable

_FORMATS: dict[str, OutputFormat] = {
    ".h5": hdf5,
    ".hdf5": hdf5,
    ".nii": nifti,
    ".nii.gz": nifti,
    ".dcm": dicom,
    ".cfl": cfl,
    ".npy": npy,
    ".png": png,
}
SUFFIXES = tuple(_FORMATS)


def suffix_of(path: Path) -> str:
    for suffix in SUFFIXES:
        if path.name.lower().endswith(suffix):
            return path.name[-len(suffix) :]
    raise InputError(f"Cannot tell the format of {path}. End its name with one of {', '.join(SUFFIXES)}.")


def format_of(path: Path) -> OutputFormat:
    return _FORMATS[suffix_of(path).lower()]


def error_path(path: Path) -> Path | None:
    """Where the error map lies, for a format that has no room for it."""
    suffix = suffix_of(path)
    beside = path.with_name(f"{path.name.removesuffix(suffix)}.error{suffix}")
    return None if format_of(path) in (hdf5, png) else beside


def parts(path: Path) -> list[Path]:
    """The files or the folder that are moved into place."""
    return [path, cfl.header_path(path)] if format_of(path) is cfl else [path]


def output_files(path: Path) -> list[Path]:
    """Every path that writing `path` would create or replace."""
    with write_errors(path):
        return parts(path) + (sorted(path.rglob("*")) if format_of(path) is dicom and path.is_dir() else [])


def check_output(path: Path) -> None:
    """Refuse an unknown suffix, or a place where the output cannot or must not go."""
    module = format_of(path)
    for part in parts(path):
        check_target(part, folder=module is dicom)
    with write_errors(path):
        if (record := stored_record(path)) and not _is_untouched(path, record):
            raise InputError(
                f"{path} holds something that {SOFTWARE} did not write, so it is not replaced. "
                "Choose another output, or delete it."
            )
        if module is not dicom:
            check_replaceable(path, is_output)
        elif path.exists() and any(path.iterdir()) and not dicom.is_own_folder(path):
            raise InputError(
                f"Cannot write {path}: it holds files that {SOFTWARE} did not write. "
                "Move them or choose another output."
            )
        header = cfl.header_path(path)  # Analyze and NIfTI pairs also end in .hdr
        if (
            module is cfl
            and header.exists()
            and header.stat().st_size
            and not cfl.section(header, "Dimensions")
        ):
            raise InputError(f"Cannot write {path}: {header} is not a BART header. Choose another output.")


def _is_untouched(path: Path, record: Record) -> bool:
    with suppress(InputError), parsing():
        return format_of(path).is_untouched(path, record)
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
    """Whether writing `path` with these settings would change nothing."""
    if not (record := stored_record(path)):
        return False
    # Another machine's arithmetic gives as good an image, and early releases knew inputs by size and time.
    ignored = dict.fromkeys([ARITHMETIC] if CONTENTS in record["settings"] else [ARITHMETIC, CONTENTS])
    is_same = record["settings"] | ignored == settings | ignored
    module = format_of(path)
    oldest = module.FORMAT_VERSION if module is dicom else 1  # earlier DICOM misleads viewers and converters
    return is_same and oldest <= record["format_version"] <= module.FORMAT_VERSION


def read_reconstruction(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    """The complex image, or None where the file has no phase, and the magnitudes: each (planes, h, w)."""
    module = format_of(path)
    if (version := stored_record(path).get("format_version", 0)) > module.FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release reads only up to "
            f"{module.FORMAT_VERSION}. "
            "Upgrade vamp-torch."
        )
    with blaming(path):
        path.stat()  # a missing file gets the same words in every format
        image, magnitudes = module.read_planes(path)
    return image if image is not None and np.iscomplexobj(image) else None, magnitudes


def read_error(path: Path) -> np.ndarray | None:
    """The (planes, h, w) error map that was written with an output, if any."""
    if format_of(path) is hdf5:
        with blaming(path):
            error = hdf5.datasets(path).get("error")
            return None if error is None else error.whole()
    if (beside := error_path(path)) is None:
        return None
    record = stored_record(beside)
    is_its_own = record.get("holds") == "error" and record["settings"] == stored_settings(path)
    return read_reconstruction(beside)[1] if is_its_own else None

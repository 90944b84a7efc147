"""Which format a name asks for, and which paths it takes up."""

from pathlib import Path

from vamp_torch.atomic import check_target, write_errors
from vamp_torch.errors import InputError
from vamp_torch.io.writers import cfl, dicom, hdf5, nifti, npy, png
from vamp_torch.io.writers.base import Format

_FORMATS: dict[str, Format] = {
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


def format_of(path: Path) -> Format:
    for suffix, module in _FORMATS.items():
        if path.name.lower().endswith(suffix):
            return module
    raise InputError(f"Cannot tell the format of {path}. End its name with one of {', '.join(SUFFIXES)}.")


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
        if module is dicom and path.exists():
            dicom.check_replaceable(path)
        if module is cfl:
            cfl.check_replaceable(path)

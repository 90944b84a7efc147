"""The named arrays of a file, whichever format holds them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.arrays.variables import Arrays, side_name
from vamp_torch.io.detect import Format, detect
from vamp_torch.io.formats import cfl, hdf5, mat5, npy
from vamp_torch.io.guards import parsing

ARRAY_FORMATS: dict[Format, Callable[[Path], Arrays]] = {
    Format.HDF5: hdf5.datasets,
    Format.MAT73: partial(hdf5.datasets, reverse=True),
    Format.MAT5: mat5.mat5_arrays,
    Format.CFL: cfl.cfl_arrays,
    Format.NPY: npy.npy_arrays,
    Format.NPZ: npy.npz_arrays,
}


def list_arrays(path: Path, found: Format) -> Arrays:
    with parsing():
        return ARRAY_FORMATS[found](path)


def split_variable(given: Path) -> tuple[Path, str | None]:
    """FILE:NAME as its two parts, unless a file has that very name."""
    name, colon, variable = str(given).rpartition(":")
    return (Path(name), variable) if colon and not given.exists() and Path(name).is_file() else (given, None)


def side_array(given: Path, role: str) -> tuple[Stored, Format]:
    """The array that `--mask`, `--maps` or `--trajectory` names."""
    path, variable = split_variable(given)
    found = detect(path)
    if found not in ARRAY_FORMATS:
        raise InputError(f"{found} files hold no {role}. Give HDF5, cfl, MATLAB or NumPy data.")
    arrays = list_arrays(path, found)
    return arrays[side_name(arrays, role, variable)], found

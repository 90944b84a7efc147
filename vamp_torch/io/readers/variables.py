"""Finding k-space, masks and coil maps among the arrays of a file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from vamp_torch.errors import InputError
from vamp_torch.io.readers import hdf5
from vamp_torch.io.readers.arrays import array_scan
from vamp_torch.io.readers.axes import name_kspace_axes
from vamp_torch.io.readers.cfl import MAP_SET, bart_axes, cfl_arrays
from vamp_torch.io.readers.detect import Format, detect
from vamp_torch.io.readers.guards import non_cartesian, parsing, quoted
from vamp_torch.io.readers.mat5 import mat5_arrays
from vamp_torch.io.readers.npy import npy_arrays, npz_arrays
from vamp_torch.io.readers.stored import Stored
from vamp_torch.io.scan import Scan

_LISTERS: dict[Format, Callable[[Path], dict[str, Stored]]] = {
    Format.HDF5: hdf5.datasets,
    Format.MAT73: partial(hdf5.datasets, reverse=True),
    Format.MAT5: mat5_arrays,
    Format.CFL: cfl_arrays,
    Format.NPY: npy_arrays,
    Format.NPZ: npz_arrays,
}
_NOT_KSPACE = ("image", "reconstruction", "mask", "maps", "probabilities")
_TRAJECTORIES = ("traj", "trajectory", "coord", "coords")


def open_variables(
    path: Path, found: Format, axes: str | None, mask: Stored | None, variable: str | None
) -> Scan:
    """A scan from a format that fixes no names: MATLAB, NumPy and cfl."""
    arrays = _LISTERS[found](path)
    name = _kspace_name(arrays, variable)
    array = arrays[name].joined()
    if found is Format.CFL and axes is None:
        kspace = bart_axes(array)
        if MAP_SET in kspace.sizes:
            raise InputError("The file holds sets of coil maps, not k-space. Pass it with --maps.")
    else:
        kspace = name_kspace_axes(array, axes or _usual_order(found, array.shape))
    mask = mask or _beside(arrays, name, "mask")
    return array_scan(found.value, kspace, mask, probabilities=_beside(arrays, name, "probabilities"))


def _usual_order(found: Format, shape: tuple[int, ...]) -> str | None:
    if len(shape) != 4:
        return None
    if found in (Format.NPY, Format.NPZ):
        return "schw"
    # MATLAB has no usual order, but a spatial axis of size 1 is the mark of BART's.
    return "hwsc" if shape[2] == 1 else "shwc" if shape[0] == 1 and shape[1] > shape[3] else None


def _kspace_name(arrays: dict[str, Stored], variable: str | None) -> str:
    if list(arrays) == [""]:
        return ""
    if variable is not None:
        for name in (variable, variable.replace(".", "/")):
            if name in arrays:
                return name
        raise InputError(f"The file has no array {variable!r}. Give --variable one of {quoted(arrays)}.")
    if trajectories := [name for name in arrays if _leaf(name) in _TRAJECTORIES]:
        raise non_cartesian(f"it holds {quoted(trajectories)}; if it is, name the k-space with --variable")
    planar = [name for name, array in arrays.items() if array.is_numeric and _is_planar(array.joined())]
    planar = [name for name in planar if not _leaf(name).startswith(_NOT_KSPACE)]
    candidates = [name for name in planar if _leaf(name) == "kspace"]
    candidates = candidates or [name for name in planar if arrays[name].joined().kind == "c"]
    if len(candidates) > 1:
        raise InputError(f"Several arrays could be k-space: {quoted(candidates)}. Choose with --variable.")
    if not candidates and len(planar) != 1:
        raise InputError(
            f"The file has no complex k-space; it holds {quoted(arrays) or 'no numeric arrays'}. "
            "Save it as a numeric array called `kspace`; pickled objects and cells are never loaded."
        )
    return (candidates or planar)[0]


def _leaf(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _is_planar(array: Stored) -> bool:
    return sum(size != 1 for size in array.shape) >= 2


def _beside(arrays: dict[str, Stored], kspace_name: str, leaf: str) -> Stored | None:
    parent = kspace_name.rpartition("/")[0]
    siblings = (name for name in arrays if name.rpartition("/")[0] == parent and _leaf(name) == leaf)
    return arrays.get(next(siblings, leaf))


def side_array(path: Path, name: str) -> tuple[Stored, Format]:
    """The array called `name` in a mask or map file, or else its only array."""
    found = detect(path)
    if found not in _LISTERS:
        raise InputError(f"{found} files hold no {name}. Give HDF5, cfl, MATLAB or NumPy data.")
    with parsing():
        arrays = _LISTERS[found](path)
    names = [key for key in arrays if _leaf(key) == name] or list(arrays)
    if len(names) != 1:
        raise InputError(f"It holds {quoted(arrays) or 'no arrays'}. Call the one to use `{name}`.")
    return arrays[names[0]], found


@contextmanager
def blaming(flag: str, path: Path) -> Iterator[None]:
    """Say that a refusal is about the file given to `flag`, not about the scan."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag} {path}: {error}") from error

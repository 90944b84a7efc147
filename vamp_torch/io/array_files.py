"""From a file of named arrays to a scan: which array is which, and in what order a format keeps its axes."""

import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import fastmri_order, matlab_order
from vamp_torch.io.arrays.epi import IS_EPI
from vamp_torch.io.arrays.non_cartesian import fits
from vamp_torch.io.arrays.reference import with_reference
from vamp_torch.io.arrays.scans import BART, Conventions, scan_of_array
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.arrays.variables import Arrays, beside, kspace_name, trajectory_beside
from vamp_torch.io.detect import Format
from vamp_torch.io.formats import fastmri, hdf5
from vamp_torch.io.guards import NotKspaceError, needs_trajectory, quoted
from vamp_torch.io.listing import list_arrays
from vamp_torch.io.outputs import is_output
from vamp_torch.io.paths import source_files
from vamp_torch.io.scan import ScanReader

MATLAB = (Format.MAT5, Format.MAT73)
_CMRXRECON_NAMES = re.compile(r"kspace_(single_)?(full|sub\d\d)|kus")


def refuse_output(path: Path) -> None:
    if any(map(is_output, source_files(path))):
        raise NotKspaceError("an earlier output", "This is a reconstruction, not k-space. Give the raw data.")


def scan_of_array_file(
    path: Path,
    found: Format,
    variable: str | None,
    mask: Stored | None,
    points: Stored | None,
    how: Conventions,
) -> ScanReader:
    if variable is None and how.axes is None:
        refuse_output(path)
    arrays = list_arrays(path, found)
    if found is Format.HDF5 and how.axes is None and _is_simulated_series(path):
        how = replace(how, axes="tchw")
    name = kspace_name(arrays, variable)
    array, header = arrays[name].joined(), fastmri.read_header(path) if found is Format.HDF5 else None
    if points is None and (stored := trajectory_beside(arrays, name)):
        # Naming the k-space is the way past an array that is no trajectory of it.
        points = stored if variable is None or fits(array, stored) else None
    if points is not None:
        how = replace(how, matrix=how.matrix or _stored_matrix(path, found, arrays, name))
    elif header and (pattern := header.encoding(0).pattern()):
        raise (
            InputError(IS_EPI)
            if "epi" in pattern.lower()
            else needs_trajectory(f"its header says {quoted([pattern])}")
        )
    reference = _stored_reference(arrays, name, array) if points is None else None
    scan = scan_of_array(
        found.value,
        array,
        how,
        usual=_usual_order(found, name, array.shape, has_reference=reference is not None),
        mask=mask or (beside(arrays, name, "mask") if points is None else None),
        trajectory=points,
        probabilities=beside(arrays, name, "probabilities"),
        columns=partial(fastmri.measured_columns, header.encoding(0)) if header else None,
        reference=reference if (how.axes or "").lower() in ("", "aschw") else None,
    )
    if reference and (scan.layout.stack[-1], scan.coils) == reference.shape[:2]:
        scan = with_reference(scan, partial(_open_stored_reference, reference, how), None)
    return fastmri.with_header(scan, header) if header and points is None else scan


def _is_simulated_series(path: Path) -> bool:
    with hdf5.open_hdf5(path) as file:
        return "format_version" in file.attrs and str(file.attrs.get("axes")) == "tchw"


def _stored_reference(arrays: Arrays, name: str, kspace: Stored) -> Stored | None:
    """As in fastMRI's prostates: (slices, coils, H, W) beside k-space that may have averages too."""
    found = beside(arrays, name, "calibration_data")
    found = found and found.joined()
    is_like = found and found.kind == "c" and len(found.shape) == 4 and found.shape[:2] == kspace.shape[-4:-2]
    return found if is_like and kspace.shape[-3] > 1 else None


def _open_stored_reference(reference: Stored, how: Conventions, *, axes: str | None) -> ScanReader:
    how = Conventions(axes="schw", corner_origin=how.corner_origin)
    return scan_of_array("array", reference, how, usual=None, mask=None, trajectory=None)


def _usual_order(found: Format, name: str, shape: tuple[int, ...], *, has_reference: bool) -> str | None:
    if has_reference and len(shape) == 5:
        return "aschw"
    if (
        found in MATLAB
        and (match := _CMRXRECON_NAMES.fullmatch(name))
        and len(shape) == (4 if match[1] else 5)
    ):
        return "hwst" if match[1] else "hwcst"
    if found is Format.CFL:
        return BART
    if found in MATLAB:
        return matlab_order(shape)
    return fastmri_order(shape) if found is Format.HDF5 or len(shape) == 4 else None


def _stored_matrix(path: Path, found: Format, arrays: Arrays, kspace: str) -> Any:
    if (stored := beside(arrays, kspace, "matrix")) and math.prod(stored.shape) <= 3:
        return stored.whole().ravel().tolist()
    if found is not Format.HDF5:
        return None
    with hdf5.open_hdf5(path) as file:
        return np.ravel(file.attrs["matrix"]).tolist() if "matrix" in file.attrs else None

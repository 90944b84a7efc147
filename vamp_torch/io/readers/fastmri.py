"""HDF5 files with a `kspace` dataset, with or without fastMRI's header."""

from dataclasses import replace
from pathlib import Path

import h5py

from vamp_torch.errors import InputError
from vamp_torch.io.readers import hdf5
from vamp_torch.io.readers.arrays import array_scan
from vamp_torch.io.readers.axes import COLUMN, fastmri_order, name_kspace_axes
from vamp_torch.io.readers.guards import quoted
from vamp_torch.io.readers.mrd_header import Header, parse_header
from vamp_torch.io.readers.stored import Stored
from vamp_torch.io.scan import Scan


def open_fastmri(path: Path, axes: str | None, mask: Stored | None, variable: str | None) -> Scan:
    arrays = hdf5.datasets(path)
    name = (variable or "kspace").strip("/")
    if name not in arrays:
        raise InputError(
            f"The file has no k-space dataset {name!r}; it holds {quoted(arrays) or 'no arrays'}. "
            "Name the k-space with --variable."
        )
    array = arrays[name].joined()
    kspace = name_kspace_axes(array, axes or fastmri_order(array.shape))
    encoding = _encoding(path)
    width = kspace.size(COLUMN)
    columns = _measured_columns(encoding, width) if encoding else slice(0, width)
    scan = array_scan(
        "fastMRI HDF5" if encoding else "HDF5",
        kspace,
        mask or arrays.get("mask"),
        columns=columns,
        probabilities=arrays.get("probabilities"),
    )
    if not encoding:
        return scan
    layout = replace(scan.layout, image_shape=_crop(encoding, scan.grid), spacing=_spacing(encoding))
    padding = width - (columns.stop - columns.start)
    notes = (f"{padding} columns of zero padding",) if padding else ()
    return replace(scan, layout=layout, notes=scan.notes + notes)


def _encoding(path: Path) -> Header | None:
    with hdf5.open_hdf5(path) as file:
        found = hdf5.member(file, "ismrmrd_header")
        xml = hdf5.text(found) if isinstance(found, h5py.Dataset) else b""
    if not xml:
        return None
    encoding = parse_header(xml).encoding(0)
    encoding.require_cartesian()
    return encoding


def _measured_columns(encoding: Header, width: int) -> slice:
    centre = encoding.number("encodingLimits/kspace_encoding_step_1/center")
    last = encoding.number("encodingLimits/kspace_encoding_step_1/maximum")
    # A header of another width describes the data before someone cropped it.
    if not centre or not last or last < centre or encoding.number("encodedSpace/matrixSize/y") != width:
        return slice(0, width)
    left = width // 2 - int(centre)
    return slice(max(left, 0), min(left + int(last) + 1, width))


def _crop(encoding: Header, grid: tuple[int, int]) -> tuple[int, int]:
    rows, columns, _ = (int(size) for size in encoding.triple("reconSpace/matrixSize"))
    if grid[1] < columns:
        rows = columns = grid[1]
    return min(rows or grid[0], grid[0]), columns or grid[1]


def _spacing(encoding: Header) -> tuple[float, float, float] | None:
    rows, columns, _ = encoding.triple("encodedSpace/matrixSize")
    height, width, depth = encoding.triple("encodedSpace/fieldOfView_mm")
    if not (rows and columns and height and width):
        return None
    return encoding.number("reconSpace/fieldOfView_mm/z") or depth or 1.0, height / rows, width / columns

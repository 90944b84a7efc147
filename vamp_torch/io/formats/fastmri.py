"""What fastMRI's header adds to the arrays of an HDF5 file."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from vamp_torch.io.formats import hdf5
from vamp_torch.io.formats.mrd_header import Header, parse_header
from vamp_torch.io.scan import ScanReader

_SIZES = ("matrixSize", "fieldOfView_mm")


def read_header(path: Path) -> Header | None:
    with hdf5.open_hdf5(path) as file:
        found = hdf5.member(file, "ismrmrd_header")
        xml = hdf5.text(found) if isinstance(found, h5py.Dataset) else b""
    return parse_header(xml) if xml else None


def with_header(scan: ScanReader, header: Header) -> ScanReader:
    encoding = header.encoding(0)
    layout = replace(
        scan.layout,
        image_shape=_crop(encoding, scan.grid),
        spacing=_spacing(encoding, scan.grid),
        acquisition=header.acquisition(),
    )
    columns = measured_columns(encoding, scan.grid[1])
    padding = scan.grid[1] - (columns.stop - columns.start)
    notes = (f"{padding} columns of zero padding",) if padding else ()
    return replace(scan, format="fastMRI HDF5", layout=layout, notes=scan.notes + notes)


def measured_columns(encoding: Header, width: int) -> slice:
    centre = encoding.number("encodingLimits/kspace_encoding_step_1/center")
    last = encoding.number("encodingLimits/kspace_encoding_step_1/maximum")
    # A header of another width describes the data before someone cropped it.
    if not centre or not last or last < centre or encoding.number("encodedSpace/matrixSize/y") != width:
        return slice(0, width)
    left = width // 2 - int(centre)
    return slice(max(left, 0), min(left + int(last) + 1, width))


def _crop(encoding: Header, grid: tuple[int, int]) -> tuple[int, int]:
    """To the header's matrix, as fastMRI crops, unless that matrix is of an interpolated image."""
    matrix, view = (np.array(encoding.triple(f"reconSpace/{name}")[:2]) for name in _SIZES)
    if (spacing := _spacing(encoding, grid)) and matrix.all() and view.all():
        pixels = view / spacing[1:]
        if not np.allclose(pixels, matrix, rtol=0.05):
            rows, columns = np.round(pixels).clip(1, grid).astype(int).tolist()
            return rows, columns
    rows, columns = matrix.astype(int).tolist()
    if grid[1] < columns:
        rows = columns = grid[1]
    return min(rows or grid[0], grid[0]), columns or grid[1]


def _spacing(encoding: Header, grid: tuple[int, int]) -> tuple[float, float, float] | None:
    (rows, columns, _), (height, width, depth) = (encoding.triple(f"encodedSpace/{name}") for name in _SIZES)
    if not (rows and columns and height and width):
        return None
    if encoding.number("encodingLimits/kspace_encoding_step_1/maximum") == grid[1] - 1:  # not padded
        columns = grid[1]
    return encoding.number("reconSpace/fieldOfView_mm/z") or depth or 1.0, height / rows, width / columns

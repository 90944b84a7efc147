"""A separate calibration scan that the user supplies."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.views import view_of
from vamp_torch.io.scan import Planes, ScanReader


def refuse_both(reference: object, maps: object) -> None:
    if reference is not None and maps is not None:
        raise InputError(
            "A reference scan is only used to estimate sensitivity maps. "
            "Give --reference or --maps, not both."
        )


def with_reference(
    scan: ScanReader, open_reference: Callable[..., ScanReader], axes: str | None
) -> ScanReader:
    lines_of = reference_reader(scan, open_reference, axes)

    def read(start: int, stop: int) -> Planes:
        planes = scan.read(start, stop)
        return replace(planes, calibration=lines_of(range(start, start + len(planes.kspace))))

    return replace(scan, read=read, notes=(*scan.notes, "a separate reference"))


def reference_reader(
    scan: ScanReader, open_reference: Callable[..., ScanReader], axes: str | None
) -> Callable[[range], np.ndarray]:
    """Gives planes their central k-space of the same coils and slices, which has any size.

    `open_reference(axes=...)` opens it, and `axes` are the scan's.
    """
    if scan.coils == 1:
        raise InputError(
            "The scan was read as one coil, so it needs no reference scan. "
            "If it has more coils, give --axes, such as chw."
        )
    if scan.matrix:
        raise InputError(
            "A non-Cartesian scan is calibrated from its own samples. "
            "Leave out --reference, or give --maps instead."
        )
    reference = _first_that_fits(_readings(open_reference, axes), scan)
    # A reference with all of the scan's axes has a plane for each of its planes.
    count = reference.layout.count if reference.layout.stack == scan.layout.stack else scan.layout.stack[-1]

    views = [view_of(reference, scan, number) for number in range(scan.layout.stack[-1])]

    def lines_for(number: int) -> np.ndarray:
        lines, view = reference.read(number % count, number % count + 1), views[number % len(views)]
        kspace = lines.kspace if view is None else view.resampled(lines.kspace[0], lines.mask[0])[None]
        return _on_grid(kspace, scan.grid)

    def lines_of(planes: range) -> np.ndarray:
        return np.concatenate([lines_for(number) for number in planes])

    return lines_of


def _readings(
    open_reference: Callable[..., ScanReader], axes: str | None
) -> Iterator[ScanReader | InputError]:
    """With the scan's axes, without its frames, with its format's own, and as the coils of one slice."""
    for letters in dict.fromkeys([axes, axes and re.sub("[te]", "", axes), None, "chw", "hwc"]):
        try:
            yield open_reference(axes=letters)
        except InputError as error:
            yield error


def _first_that_fits(readings: Iterator[ScanReader | InputError], scan: ScanReader) -> ScanReader:
    depth, misfits = scan.layout.stack[-1], []
    for reading in readings:
        if isinstance(reading, ScanReader) and (reading.coils, reading.layout.stack[-1]) == (
            scan.coils,
            depth,
        ):
            return reading
        misfits.append(reading)
    if isinstance(first := misfits[0], InputError):
        raise first
    raise InputError(
        f"The reference has {first.coils} coils and {first.layout.stack[-1]} slices, but the scan has "
        f"{scan.coils} and {depth}. Give a reference of the same coils and slices, with its axes in the "
        "same order."
    )


def _on_grid(kspace: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """Padded or cropped about the centre."""
    placed = np.zeros((*kspace.shape[:2], *grid), np.complex64)
    sides = [min(sizes) for sizes in zip(grid, kspace.shape[2:], strict=True)]
    target, source = (
        [
            slice(size // 2 - side // 2, size // 2 - side // 2 + side)
            for size, side in zip(shape, sides, strict=True)
        ]
        for shape in (grid, kspace.shape[2:])
    )
    placed[:, :, target[0], target[1]] = kspace[:, :, source[0], source[1]]
    return placed

"""The k-space of fully sampled scans with several coils, for a simulation that keeps those coils."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from vamp_torch.calibration.oversampling import crop_reference
from vamp_torch.errors import InputError, require
from vamp_torch.io.guards import blaming
from vamp_torch.io.readers import anatomy_among, find_files, open_files, open_scan
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.truths import has_lines_in_rows, measured_region, show_warnings
from vamp_torch.operators.fft import centre_crop
from vamp_torch.simulation.scans import check_samples


def scans_with_coils(sources: Sequence[Path], options: Mapping[str, Any], *, keeps_phase: bool) -> list[Path]:
    """The files among `sources` whose coils can be kept. It is all of the usable ones, or none."""
    files, notes = [file for source in sources for file in find_files(source)], list[str]()
    files, coils = anatomy_among(files, sources, notes.append, with_outputs=True), {}
    for path, content in open_files(files, prefers_kspace=True, **options):
        try:
            if isinstance(content, InputError):
                raise content
            coils[path] = content.coils if isinstance(content, ScanReader) else 1
            if isinstance(content, ScanReader) and content.coils > 1:
                with blaming(path):
                    measured_region(content)
        except InputError as error:
            if path in sources:
                coils[path] = 1  # it may hold an image too, and is otherwise refused when that is read
            else:
                coils.pop(path, None)
                notes.append(f"skipped {error}")
    if max(coils.values(), default=1) == 1:
        return []
    if not keeps_phase or len(set(coils.values())) > 1:
        cause, remedy = (
            ("The inputs differ in their number of coils", "Simulate them one by one")
            if keeps_phase
            else ("--phase replaces the measured phase", "Leave it out")
        )
        warnings.warn(
            f"{cause}, so the measured coils are combined into one. {remedy} to keep them.", stacklevel=2
        )
        return []
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return list(coils)


def read_coil_kspace(
    paths: Sequence[Path], options: Mapping[str, Any], *, size: int | None, middle_only: bool
) -> tuple[Tensor, bool]:
    """(slices, coils, H, W) k-space, and whether its phase-encoding lines are rows.

    It has the field of view that `recon` shows, or the central square of that at `size` pixels a side.
    """
    slices: list[Tensor] = []
    in_rows = set()
    for path in paths:
        with blaming(path):
            scan = open_scan(path, **options)
            count = scan.layout.count
            for plane in [count // 2] if middle_only else range(count):
                kspace = torch.tensor(scan.read(plane, plane + 1).kspace)
                slices.append(_in_view(kspace, scan.layout.image_shape, size))
                check_samples(len(slices) * slices[0].numel())
        show_warnings(path, scan)
        if slices[-1].shape != slices[0].shape:
            raise InputError("The scans differ in size. Give --size, or simulate them one by one.")
        in_rows.add(has_lines_in_rows(scan))
        if len(in_rows) > 1:
            raise InputError("The scans differ in their phase-encoding axis. Simulate them one by one.")
    return torch.cat(slices), in_rows.pop()


def _in_view(kspace: Tensor, shape: tuple[int, int], size: int | None) -> Tensor:
    """Zero padding stays exactly zero, so that it is not taken for samples."""
    kspace, side = crop_reference(kspace, shape), min(shape)
    if size is None:
        return kspace
    require(size <= side, "The size", size, f"at most the images' shorter side, {side}")
    return centre_crop(crop_reference(kspace, (side, side)), (size, size)) * (size / side)

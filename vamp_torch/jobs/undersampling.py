"""Undersampled scans from fully sampled ones, which keep their measured coils and their noise."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from vamp_torch.calibration.oversampling import crop_reference
from vamp_torch.errors import InputError, require
from vamp_torch.io.guards import blaming
from vamp_torch.io.readers import anatomy_among, find_files, open_files, open_scan
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.truths import has_lines_in_rows, measured_region, show_warnings
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import centre_crop, to_image
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.simulation.patterns import CartesianPattern, Undersampling
from vamp_torch.simulation.scans import SimulatedScan, check_samples, check_snr, noisy_shots, trajectory_for
from vamp_torch.simulation.synthesis import add_noise


def undersampled(
    scan: Scan, region: Tensor, sampling: Undersampling, *, along_rows: bool
) -> tuple[Scan, Tensor]:
    """With the masks of its frames, drawn within the measured `region`. Its slices share them."""
    series = scan.reader().layout.series()
    count = series.shape[1]
    frames = range(count) if count > 1 else [None]
    drawn = [sampling.draw_within(region, frame, along_rows=along_rows) for frame in frames]
    masks = torch.stack([mask for mask, _ in drawn])
    of_planes = masks[series.ravel().argsort() % count] if count > 1 else masks
    # Without the file's reference lines, which the acceleration would not count.
    return scan.undersample(of_planes, probabilities=drawn[-1][1], keep_reference=False), masks


def simulate_measured(
    kspace: Tensor,
    *,
    acceleration: float = 4,
    pattern: CartesianPattern | Literal["radial", "spiral"] = "variable-density",
    centre_fraction: float | None = None,
    snr: float = math.inf,
    along_rows: bool = False,
    seed: int = 0,
    series: bool = False,
) -> SimulatedScan:
    """As `simulate`, from (slices, coils, H, W) k-space. The truth is its root sum of squares."""
    check_snr(snr)
    rng, views = np.random.default_rng(seed), to_image(kspace)
    truth, shape = torch.linalg.vector_norm(views, dim=1), (kspace.shape[2], kspace.shape[3])
    if not truth.any():
        raise InputError("The scan holds only zeros. Check the file.")
    if pattern == "radial" or pattern == "spiral":
        points = trajectory_for(truth, pattern, acceleration, centre_fraction, series=series)
        check_samples(kspace.shape[0] * kspace.shape[1] * points.shape[-3] * points.shape[-2])
        operator = NonCartesian(points, shape, torch.ones(1, *shape) + 0j)
        clean = torch.cat([operator(view) for view in views.unbind(1)], 1)
        return replace(noisy_shots(rng, clean, operator, points, truth, snr), has_measured_coils=True)
    region, sampling = unpadded_region(kspace), Undersampling(pattern, acceleration, centre_fraction, seed)
    full = Scan.of_reader(trusted_reader(kspace, region, is_series=series), kspace.device)
    scan, masks = undersampled(full, region, sampling, along_rows=along_rows)
    measured = scan.mask[:, None].expand_as(kspace)
    if series:
        noisy, variance = add_noise(rng, scan.kspace[None], measured[None], snr)
        variance = variance.expand(len(truth))
        return SimulatedScan(
            noisy[0], masks[:, None], truth, variance, is_series=True, has_measured_coils=True
        )
    noisy, variance = add_noise(rng, scan.kspace, measured, snr)
    mask, chances = masks[0, 0] if (masks == masks[:, :1]).all() else masks[0], scan.reader().probabilities
    probabilities = None if chances is None else torch.from_numpy(chances)
    return SimulatedScan(noisy, mask, truth, variance, probabilities, has_measured_coils=True)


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


def unpadded_region(kspace: Tensor) -> Tensor:
    """(H, W): the part of the grid that is zero padding in no slice."""
    filled = kspace.ne(0).any(1)
    filled = filled[filled.flatten(1).any(1)]
    return filled.any(2).all(0)[:, None] & filled.any(1).all(0)


def _in_view(kspace: Tensor, shape: tuple[int, int], size: int | None) -> Tensor:
    """Zero padding stays exactly zero, so that it is not taken for samples."""
    kspace, side = crop_reference(kspace, shape), min(shape)
    if size is None:
        return kspace
    require(size <= side, "The size", size, f"at most the images' shorter side, {side}")
    return centre_crop(crop_reference(kspace, (side, side)), (size, size)) * (size / side)

"""Fully sampled images, from files of images or of k-space, for training, simulation and scoring."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from vamp_torch.engine.scans import blocks_of
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import check_image_size
from vamp_torch.io.detect import Format
from vamp_torch.io.guards import blaming
from vamp_torch.io.readers import anatomy_among, find_files, open_files
from vamp_torch.io.scan import ScanReader
from vamp_torch.sampling.masks import is_fully_sampled
from vamp_torch.sampling.reading import read_blocks
from vamp_torch.sampling.steps import sampling_of
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings


def true_planes(scan: ScanReader, maps: np.ndarray | None = None) -> Iterator[np.ndarray | None]:
    """The (1, H, W) complex image that `recon` gives for each plane, or None for an undersampled one.

    Several coils have the phase that their maps see.
    """
    engine = Engine(Settings(frames="alone", device="cpu"))
    early: dict[int, np.ndarray | None] = {}
    due = 0
    for block in blocks_of(engine, Scan.of_reader(scan), maps):
        early[plane := block.plane_numbers[0]] = None
        if not block.mask.any() or sampling_of(block).is_complete(block):  # an empty one has nothing to alias
            check_image_size((scan.layout.count, *scan.layout.image_shape))
            early[plane] = engine(block)[0].images.image.numpy()
        while due in early:
            yield early.pop(due)
            due += 1


def measured_region(scan: ScanReader) -> torch.Tensor:
    """(H, W): the grid of a fully sampled Cartesian scan, without its zero padding. Any other is refused."""
    if scan.matrix is not None:
        raise InputError(
            "The scan is non-Cartesian, so it holds no true image. Use fully sampled Cartesian scans."
        )
    region = torch.zeros(scan.grid, dtype=torch.bool)
    for block in read_blocks(scan, frames=1, to_calibrate=False):
        mask = block.mask[0]
        if mask.any() and not is_fully_sampled(mask):
            raise InputError(
                f"The scan is not fully sampled: a slice has {mask.float().mean():.1%} of its k-space, so it "
                "holds no true image. Use fully sampled scans."
            )
        if block.kspace.any():  # an image with no readouts counts as full, padding and all
            region |= mask[0]
    if not region.any():
        raise InputError("The scan holds only zeros. Check the file.")
    return region


def has_lines_in_rows(scan: ScanReader) -> bool:
    """Raw readouts are placed with a phase-encoding line in each row. Arrays have one in each column."""
    return scan.format in (Format.MRD, Format.MRD_STREAM, Format.TWIX)


def show_warnings(path: Path, scan: ScanReader) -> None:
    for message in scan.warnings:
        warnings.warn(f"{path}: {message}", stacklevel=2)


def read_images(sources: Sequence[Path], **options: Any) -> Iterator[np.ndarray]:
    """(slices, H, W) volumes from files and folders. A file in a folder that has none gets a warning."""
    files = [file for source in sources for file in find_files(source)]
    for path, content in open_files(
        anatomy_among(files, sources, warnings.warn, with_outputs=True), **options
    ):
        try:
            if isinstance(content, InputError):
                raise content
            yield from [_true_volume(path, content)] if isinstance(content, ScanReader) else content
        except InputError as error:
            if path in sources:
                raise
            warnings.warn(f"skipped {error}", stacklevel=2)


def _true_volume(path: Path, scan: ScanReader) -> np.ndarray:
    images = []
    with blaming(path):
        for image in true_planes(scan):
            if image is None:
                raise InputError(
                    "The scan is undersampled, so it holds no true image. Use fully sampled scans."
                )
            images.append(image)
    show_warnings(path, scan)
    return np.concatenate(images)

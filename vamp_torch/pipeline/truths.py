"""Fully sampled images, from files of images or of k-space, for training, simulation and scoring."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import check_size
from vamp_torch.io.guards import blaming
from vamp_torch.io.readers import find_files, open_files
from vamp_torch.io.scan import Scan
from vamp_torch.operators import NonCartesian
from vamp_torch.pipeline.encoding import is_fully_sampled
from vamp_torch.pipeline.engine import Engine
from vamp_torch.pipeline.frames import read_planes
from vamp_torch.pipeline.off_grid import covered_share
from vamp_torch.pipeline.settings import Settings


def is_complete(scan: Scan) -> bool:
    """Whether the middle slice is fully sampled."""
    middle = scan.middle()
    mask = torch.from_numpy(middle.mask)
    if middle.trajectory is None or scan.matrix is None:
        return bool(is_fully_sampled(mask))
    sampling = NonCartesian(torch.from_numpy(middle.trajectory), scan.matrix, mask=mask)
    return bool(covered_share(sampling.with_density_weights()) == 1)


def true_planes(scan: Scan) -> Iterator[np.ndarray]:
    """The (1, H, W) complex images that `recon` gives. Several coils have the phase that their maps see."""
    engine = Engine(Settings(solver="l1-wavelet", device="cpu"))  # no solver runs, but this one wants maps
    complete = is_complete(scan)
    for plane in read_planes(scan, needs_maps=True):
        if not (complete and (scan.matrix or is_fully_sampled(plane.mask))):
            raise InputError("The scan is undersampled, so it holds no true image. Use fully sampled scans.")
        yield engine(plane).image.numpy()


def read_images(sources: Sequence[Path], **options: Any) -> Iterator[np.ndarray]:
    """(slices, H, W) volumes from files and folders. A file in a folder that has none gets a warning."""
    files = [file for source in sources for file in find_files(source)]
    for path, content in open_files(files, **options):
        try:
            yield from volumes_of(path, content)
        except InputError as error:
            if getattr(error, "holds", None) == "a phase" and len(files) > 1:
                continue  # its magnitudes have brought it along
            if path in sources:
                raise
            warnings.warn(f"passed over {error}", stacklevel=2)


def volumes_of(path: Path, content: Scan | list[np.ndarray] | InputError) -> list[np.ndarray]:
    """Of what `open_files` gave."""
    if isinstance(content, InputError):
        raise content
    if not isinstance(content, Scan):
        return content
    with blaming(path):
        check_size((content.layout.count, *content.layout.image_shape))
        return [np.concatenate(list(true_planes(content)))]

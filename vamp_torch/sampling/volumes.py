"""What the planes of a 3-D scan share."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vamp_torch.batch import power_of_two
from vamp_torch.calibration.levels import estimate_series_noise
from vamp_torch.io.scan import ScanReader
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.reading import read_blocks, window_length
from vamp_torch.sampling.steps import noise_variance_of, sampling_of

_SLICES = 5


def with_noise_levels(
    blocks: Iterable[Block], scan: ScanReader, given: Tensor | None = None
) -> Iterator[Block]:
    """The scan's blocks with the variances `given` for its planes, or else with the one that they share."""
    if given is None and (shared := _shared_variance(scan)) is not None:
        given = torch.full((scan.layout.count,), shared, dtype=torch.float64, device="cpu")
    for block in blocks:
        levels = None if given is None else given[block.plane_numbers][None].to(block.kspace.device)
        yield replace(block, noise_variance=levels)


@torch.no_grad()
def _shared_variance(scan: ScanReader) -> float | None:
    """The median over a few planes of a 3-D scan, or None for any other.

    Each plane is a transform of all samples, and so has the same noise. Its own estimate would follow its
    signal, and planes that are denoised unequally make stripes in the other two views.
    """
    if not scan.layout.acquisition.is_3d:
        return None
    count = len(scan.layout.series())
    slices = np.unique(np.linspace(0, count, 2 * _SLICES + 1)[1::2].astype(int)).tolist()
    blocks = read_blocks(scan, frames=window_length(scan), slices=slices, to_calibrate=False)
    variances = [_variance_of(block) for _, block in zip(slices, blocks, strict=False)]  # the first windows
    return float(np.median(known)) if (known := [each for each in variances if each > 0]) else None


def _variance_of(block: Block) -> float:
    unit = power_of_two(block.kspace)
    block = replace(block, kspace=block.kspace / unit)
    if block.frames == 1:
        variance = noise_variance_of(block)
    else:
        variance = estimate_series_noise(
            block.kspace, block.mask[:, :, None], sampling_of(block).distances(block)
        )
    return variance.item() * unit.item() ** 2

"""Whether a slice's frames have enough in common to gain from being solved together."""

import torch
from torch import Tensor

from vamp_torch.batch import safe_ratio
from vamp_torch.calibration.coils import coil_power

PREVIEW_SIDE = 48
_BAND = (4, 12)  # cycles per field of view: above the outline, and below most of the aliasing
# Held-out cine, perfusion and echoes score over 0.8, and slices that have nothing in common under 0.5.
_LEAST_LIKENESS = 0.6
# With the same samples in each, frames help only if there are several coils and little motion.
_LEAST_STEADINESS = 0.75
_FEWEST_FRAMES = 3  # two share too little to repay a joint prior


def frames_help(previews: Tensor, has_new_samples: Tensor) -> Tensor:
    """(batch,), from (batch, frames, coils, h, w) zero-filled images of low resolution."""
    frames = previews.shape[1]
    rows, columns = (
        torch.fft.fftfreq(size, 1 / size, dtype=torch.float32, device=previews.device)
        for size in previews.shape[-2:]
    )
    wide, narrow = (
        torch.exp(-(rows[:, None].square() + columns.square()) / (2 * width**2)) for width in _BAND[::-1]
    )
    details = torch.view_as_real(torch.fft.fft2(coil_power(previews).sqrt()) * (wide - narrow)).flatten(2)
    norms = details.norm(dim=2)
    correlations = safe_ratio(details @ details.mT, norms[..., None] * norms[:, None])
    best_matches = (correlations - 2 * torch.eye(frames, dtype=torch.float32, device=previews.device)).amax(2)
    counts, neighbours = (norms > 0).sum(1), correlations.diagonal(1, 1, 2)
    is_alike = best_matches.clamp(min=0).sum(1) > _LEAST_LIKENESS * counts
    is_alike &= counts >= _FEWEST_FRAMES
    is_steady = neighbours.sum(1) > _LEAST_STEADINESS * (neighbours != 0).sum(1)
    return is_alike & (has_new_samples | (is_steady & (previews.shape[2] > 1)))

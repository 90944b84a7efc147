"""Seeded sampling masks. Line masks are (W,) and select columns; point masks are (H, W)."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.operators.fft import centre_crop, radius

LinePattern = Literal["variable-density", "random", "equispaced"]

# fastMRI's centre fractions, 0.08 at R = 4 and 0.04 at R = 8, spend this share of the lines.
_CENTRE_SHARE = 0.32


def line_mask(
    width: int,
    acceleration: float = 4,
    *,
    pattern: LinePattern = "variable-density",
    centre_fraction: float | None = None,
    decay: float = 3,
    seed: int = 0,
) -> Tensor:
    """About `width / acceleration` columns, the central `centre_fraction` of the width among them.

    Variable-density lines are drawn with a chance that falls as (1 - |k|)^decay. The other two patterns
    are fastMRI's.
    """
    _check_acceleration(acceleration)
    fraction = _CENTRE_SHARE / acceleration if centre_fraction is None else centre_fraction
    budget, centre = max(1, round(width / acceleration)), round(width * fraction)
    if not 0 <= centre <= budget:
        raise _centre_too_large(fraction, acceleration)
    mask = np.zeros(width, bool)
    first = (width - centre + 1) // 2
    mask[first : first + centre] = True
    if centre == budget:
        return torch.from_numpy(mask)
    if pattern != "variable-density":
        return _fastmri_mask(width, acceleration, fraction, pattern, seed)
    chance = (1 - np.abs(np.arange(width) - width // 2) / (width // 2 + 1)) ** decay * ~mask
    drawn = np.random.default_rng(seed).choice(width, budget - centre, replace=False, p=chance / chance.sum())
    mask[drawn] = True
    return torch.from_numpy(mask)


def interleaved_lines(width: int, acceleration: float, centre_fraction: float | None, frame: int) -> Tensor:
    """Every R-th column, one further on in each frame, as in TSENSE. A centre comes on top, if asked for."""
    _check_acceleration(acceleration)
    if not 0 <= (fraction := centre_fraction or 0) <= 1:
        raise _centre_too_large(fraction, acceleration)
    offsets, centre = torch.arange(width) - width // 2, round(width * fraction)
    return ((offsets - frame) % acceleration < 1) | ((2 * offsets + 1).abs() < centre + 0.5)


def point_mask(
    shape: tuple[int, int],
    acceleration: float = 4,
    *,
    centre_fraction: float | None = None,
    decay: float = 8,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """A mask and the probabilities it was drawn with: min(1, (1 - radius)^decay + c), and 1 in the centre.

    The radius is 1 in the corners, and c sets the acceleration.
    """
    _check_acceleration(acceleration)
    fraction = _CENTRE_SHARE / 2 / acceleration**0.5 if centre_fraction is None else centre_fraction
    if fraction < 0 or fraction**2 > 1 / acceleration:
        raise _centre_too_large(fraction, acceleration)
    falling = (1 - radius(shape) / 2**0.5).clamp(min=0) ** decay
    # Past this share the profile alone would use up the samples, and leave the edges no chance.
    falling *= min(1.0, 0.8 / acceleration / float(falling.mean()))
    centre_crop(falling, (round(shape[0] * fraction), round(shape[1] * fraction))).fill_(1)
    low, high = 0.0, 1.0
    for _ in range(24):
        middle = (low + high) / 2
        too_few = (falling + middle).clamp(max=1).mean() < 1 / acceleration or acceleration == 1
        low, high = (middle, high) if too_few else (low, middle)
    probabilities = (falling + high).clamp(max=1)
    draws = torch.rand(shape, generator=torch.Generator().manual_seed(seed), device=probabilities.device)
    return draws < probabilities, probabilities


def _fastmri_mask(width: int, acceleration: float, fraction: float, pattern: str, seed: int) -> Tensor:
    from fastmri.data import subsample  # slow to import

    kinds = {"random": subsample.RandomMaskFunc, "equispaced": subsample.EquispacedMaskFractionFunc}
    if pattern not in kinds:
        raise InputError(f"There is no mask pattern {pattern!r}. Use variable-density, random or equispaced.")
    mask, _ = kinds[pattern]([fraction], [acceleration])((1, width, 1), seed=seed)
    return mask.flatten().bool()


def _check_acceleration(acceleration: float) -> None:
    if not 1 <= acceleration < float("inf"):
        raise InputError(f"An acceleration of {acceleration} is impossible. Give 1 or more.")


def _centre_too_large(fraction: float, acceleration: float) -> InputError:
    return InputError(
        f"A centre fraction of {fraction:g} does not fit the samples that acceleration {acceleration:g} "
        "allows. Lower one of them."
    )

"""Seeded sampling masks. Line masks are (W,) and select columns; point masks are (H, W)."""

import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError, require
from vamp_torch.operators.fft import centre_crop, radius

LinePattern = Literal["variable-density", "random", "equispaced", "lattice"]
PointPattern = Literal["variable-density", "poisson"]

# fastMRI's centre fractions, 0.08 at R = 4 and 0.04 at R = 8, spend this share of the lines.
_CENTRE_SHARE = 0.32
_CALIBRATION_LINES = 24  # as is usual on scanners
_DISC_SHRINK = 0.95  # from one round of darts to the next
_SPARSEST = 0.05  # of the mean density, which bounds the largest disc


def line_mask(
    width: int,
    acceleration: float = 4,
    *,
    pattern: LinePattern = "variable-density",
    centre_fraction: float | None = None,
    decay: float = 3,
    seed: int = 0,
) -> Tensor:
    """A mask of whole phase-encoding lines, with a fully sampled centre.

    Args:
        width: The number of columns of k-space, W.
        acceleration: R, 1 or more. A lattice has every R-th column, so R must be whole, and its calibration
            lines come on top. The other patterns have about W / R columns, the centre among them.
        pattern: "variable-density" draws lines with a chance that falls as (1 - |k|)^decay. "random" and
            "equispaced" are fastMRI's (Zbontar et al. 2018). "lattice" is that of parallel imaging on a
            scanner, and passes through the centre of k-space.
        centre_fraction: The fraction of the width that is fully sampled. The default is 0.32 / R. For a
            lattice it is 24 lines, or a quarter of the width if that is less.
        decay: The exponent of the variable density.
        seed: The random seed. A lattice does not depend on it.

    Returns:
        (W,) booleans, with the centre of k-space at W // 2.

    Raises:
        InputError: The pattern is unknown, or the acceleration or the centre does not suit it.
    """
    _check_pattern(pattern, get_args(LinePattern))
    if pattern == "lattice":
        return lattice_lines(width, acceleration, centre_fraction, 0)
    check_acceleration(acceleration)
    fraction = _CENTRE_SHARE / acceleration if centre_fraction is None else centre_fraction
    _check_fraction(fraction)
    budget, centre = max(1, round(width / acceleration)), round(width * fraction)
    if centre > budget:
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
    check_acceleration(acceleration)
    _check_fraction(fraction := centre_fraction or 0)
    offsets, centre = torch.arange(width) - width // 2, round(width * fraction)
    return ((offsets - frame).float() % acceleration < 1) | ((2 * offsets + 1).abs() < centre + 0.5)


def lattice_lines(width: int, acceleration: float, centre_fraction: float | None, frame: int) -> Tensor:
    """Every R-th column, one further on in each frame, and calibration lines that stay in place."""
    check_acceleration(acceleration, "lattice")
    require(acceleration <= width, "The acceleration", acceleration, f"at most the number of lines, {width}")
    _check_fraction(centre_fraction or 0)
    centre = (
        min(_CALIBRATION_LINES, width // 4) if centre_fraction is None else round(width * centre_fraction)
    )
    mask = interleaved_lines(width, acceleration, None, frame)
    centre_crop(mask[None], (1, centre)).fill_(True)
    return mask


def point_mask(
    shape: tuple[int, int],
    acceleration: float = 4,
    *,
    pattern: PointPattern = "variable-density",
    centre_fraction: float | None = None,
    decay: float = 8,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """A mask of single samples with a fully sampled centre, as for the two phase-encoding axes of a 3-D scan.

    The density is min(1, (1 - radius)^decay + c), where the radius is 1 in the corners and c sets the
    acceleration.

    Args:
        shape: The rows and columns of k-space, (H, W).
        acceleration: R, 1 or more. There are about H W / R samples, the centre among them.
        pattern: "variable-density" draws each sample independently. "poisson" is a Poisson disc of the same
            density, whose samples keep their distance and so leave neither clusters nor large holes.
        centre_fraction: The fraction of each side that is fully sampled. The default is 0.16 / sqrt(R). For a
            Poisson disc it is 24 samples, or 0.4 / sqrt(R) of the side if that is less.
        decay: The exponent of the density.
        seed: The random seed.

    Returns:
        The (H, W) boolean mask, with the centre of k-space at (H // 2, W // 2), and the (H, W) probability
        of each sample. A Poisson disc follows these probabilities only approximately.

    Raises:
        InputError: The pattern is unknown, the acceleration is below 1, or the centre does not fit it.
    """
    _check_pattern(pattern, get_args(PointPattern))
    check_acceleration(acceleration)
    fraction = _CENTRE_SHARE / 2 / acceleration**0.5 if centre_fraction is None else centre_fraction
    _check_fraction(fraction)
    if fraction**2 > 1 / acceleration:
        raise _centre_too_large(fraction, acceleration)
    rows, columns = (round(size * fraction) for size in shape)
    if pattern == "poisson" and centre_fraction is None:
        rows, columns = (min(_CALIBRATION_LINES, round(size * 0.4 / acceleration**0.5)) for size in shape)
    falling = (1 - radius(shape) / 2**0.5).clamp(min=0) ** decay
    # Past this share the profile alone would use up the samples, and leave the edges no chance.
    falling *= min(1.0, 0.8 / acceleration / float(falling.mean()))
    centre_crop(falling, (rows, columns)).fill_(1)
    low, high = 0.0, 1.0
    for _ in range(24):
        middle = (low + high) / 2
        too_few = (falling + middle).clamp(max=1).mean() < 1 / acceleration or acceleration == 1
        low, high = (middle, high) if too_few else (low, middle)
    probabilities = (falling + high).clamp(max=1)
    if pattern == "poisson":
        count = max(1, round(probabilities.numel() / acceleration))
        return torch.from_numpy(_poisson_disc(probabilities.numpy(), count, seed)), probabilities
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(shape, generator=generator, device=probabilities.device, dtype=torch.float32)
    return draws < probabilities, probabilities


def _poisson_disc(density: np.ndarray, count: int, seed: int) -> np.ndarray:
    """`count` samples that keep their distance, and follow an (H, W) `density`. All at 1 are among them."""
    rng = np.random.default_rng(seed)
    # Each cell stands at a random place within it. Whole distances would allow only a few densities.
    rows, columns = np.indices(density.shape) + rng.uniform(size=(2, *density.shape))
    places = rows + 1j * columns
    density = density.clip(min=_SPARSEST * density.mean())
    radii = np.sqrt(1 / density - density**2)  # an even spacing where sparse, and none where full
    reach = math.ceil(radii.max())
    mask, nearest = np.zeros(density.shape, bool), np.full(density.shape, np.inf)

    def take(row: int, column: int) -> None:
        around = np.s_[max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1]
        np.minimum(nearest[around], np.abs(places[around] - places[row, column]), out=nearest[around])
        mask[row, column] = True

    for row, column in np.argwhere(density >= 1).tolist():
        take(row, column)
    missing = count - int(mask.sum())
    while missing > 0:
        for row, column in rng.permutation(np.argwhere(nearest > radii)).tolist():
            if missing and nearest[row, column] > radii[row, column]:
                take(row, column)
                missing -= 1
        radii *= _DISC_SHRINK
    return mask


def _fastmri_mask(width: int, acceleration: float, fraction: float, pattern: str, seed: int) -> Tensor:
    from fastmri.data import subsample  # slow to import

    kinds = {"random": subsample.RandomMaskFunc, "equispaced": subsample.EquispacedMaskFractionFunc}
    mask, _ = kinds[pattern]([fraction], [acceleration])((1, width, 1), seed=seed)
    return mask.flatten().bool()


def check_acceleration(acceleration: float, pattern: str = "") -> None:
    if not 1 <= acceleration < float("inf"):
        raise InputError(f"An acceleration of {acceleration} is impossible. Give 1 or more.")
    if pattern == "lattice" and acceleration % 1:
        raise InputError(
            f"A lattice has every R-th line, so its acceleration cannot be {acceleration:g}. "
            "Give a whole number, or use the pattern equispaced."
        )


def _check_pattern(pattern: str, known: tuple[str, ...]) -> None:
    if pattern not in known:
        raise InputError(f"There is no mask pattern {pattern!r}. Use {', '.join(known[:-1])} or {known[-1]}.")


def _check_fraction(fraction: float) -> None:
    require(0 <= fraction <= 1, "The centre fraction", fraction, "a number from 0 to 1")


def _centre_too_large(fraction: float, acceleration: float) -> InputError:
    return InputError(
        f"A centre fraction of {fraction:g} needs more samples than an acceleration of {acceleration:g} "
        "allows. Lower one of them."
    )

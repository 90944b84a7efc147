"""Poisson-disc sampling of a grid, by throwing darts with a radius that shrinks."""

import math

import numpy as np

_SHRINK = 0.95
_SPARSEST = 0.05  # of the mean density, which bounds the largest disc


def poisson_disc(density: np.ndarray, count: int, seed: int) -> np.ndarray:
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
        radii *= _SHRINK
    return mask

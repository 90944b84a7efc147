"""Synthetic detail that a small set of scans has too little of."""

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw
from torch import Tensor

from vamp_torch.simulation.synthesis import log_uniform, smooth_field

_PIXELS_PER_LEAF = 60


def dead_leaves(rng: Generator, shape: tuple[int, int]) -> Tensor:
    """Overlapping discs, polygons and strokes of every size, inside an outline. Values lie from 0 to 1."""
    picture = Image.new("F", (shape[1], shape[0]), rng.uniform())
    pen, count = (
        ImageDraw.Draw(picture),
        int(shape[0] * shape[1] / _PIXELS_PER_LEAF * log_uniform(rng, 0.05, 1)),
    )
    smallest, contrast = log_uniform(rng, 1.5, 8), log_uniform(rng, 0.25, 1)
    # Radii whose density falls with their cube look the same at every scale.
    radii = np.minimum(smallest / rng.uniform(size=count) ** 0.5, max(shape) / 3)
    centres, greys = (
        rng.uniform(size=(count, 2)) * shape[::-1],
        0.5 + contrast * rng.uniform(-0.5, 0.5, count),
    )
    for radius, centre, grey, kind in zip(radii, centres, greys, rng.uniform(size=count), strict=True):
        corners = (centre + radius * rng.normal(size=(3, 2))).ravel().tolist()
        if kind < 0.6:
            reach = radius * rng.uniform(0.6, 1.4, 2)
            pen.ellipse([*(centre - reach), *(centre + reach)], grey)
        elif kind < 0.85:
            pen.polygon(corners, grey)
        else:
            pen.line(corners, grey, int(rng.integers(1, 4)))
    inside = smooth_field(rng, shape, log_uniform(rng, 80, 300)) > rng.uniform(-2, 0)
    return torch.from_numpy(np.array(picture)) * inside


def with_spots(rng: Generator, magnitudes: Tensor, pixel: float) -> Tensor:
    """A few small bright or dark lesions. `pixel` is the size of a final pixel in these ones."""
    rows, columns = (torch.arange(size) for size in magnitudes.shape)
    for _ in range(rng.integers(1, 9)):
        width = pixel * log_uniform(rng, 0.6, 3)
        down, across = (
            torch.exp(-((axis - rng.uniform(0, len(axis))) / (width * rng.uniform(0.7, 1.4))).square() / 2)
            for axis in (rows, columns)
        )
        magnitudes = magnitudes * (1 + rng.uniform(-0.6, 0.8) * down[:, None] * across)
    return magnitudes


def tissue_phase(rng: Generator, magnitudes: Tensor) -> Tensor:
    """Phase that jumps where the brightness crosses a level, as it does between fat and water."""
    level = magnitudes.max() * rng.uniform(0.3, 0.8) + 1e-12
    return rng.uniform(-np.pi, np.pi) * torch.sigmoid((magnitudes / level - 1) * log_uniform(rng, 6, 30))

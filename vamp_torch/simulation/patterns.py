"""The Cartesian sampling patterns of `simulate` and `compare`, by name."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from vamp_torch.operators.fft import centre_crop
from vamp_torch.operators.masks import LinePattern, interleaved_lines, lattice_lines, line_mask, point_mask

CartesianPattern = LinePattern | Literal["points", "poisson"]


@dataclass(frozen=True)
class Undersampling:
    """A pattern at a nominal acceleration. Frames draw masks of their own, or take regular lines in turn."""

    pattern: CartesianPattern
    acceleration: float
    centre_fraction: float | None = None
    seed: int = 0

    def draw(
        self, shape: tuple[int, int], frame: int | None = None, *, along_rows: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """A (W,) or (H, W) mask, with its probabilities if it has any."""
        pattern, rate, fraction = self.pattern, self.acceleration, self.centre_fraction
        seed = self.seed if frame is None else int(np.random.default_rng([self.seed, frame]).integers(2**31))
        if pattern == "points":
            return point_mask(shape, rate, centre_fraction=fraction, seed=seed)
        if pattern == "poisson":
            return point_mask(shape, rate, pattern=pattern, centre_fraction=fraction, seed=seed)
        lines = shape[0] if along_rows else shape[1]
        if frame is not None and pattern in ("equispaced", "lattice"):
            mask = (lattice_lines if pattern == "lattice" else interleaved_lines)(
                lines, rate, fraction, frame
            )
        else:
            mask = line_mask(lines, rate, pattern=pattern, centre_fraction=fraction, seed=seed)
        return mask[:, None].expand(shape) if along_rows else mask, None

    def draw_within(
        self, measured: Tensor, frame: int | None = None, *, along_rows: bool
    ) -> tuple[Tensor, Tensor | None]:
        """An (H, W) mask over the `measured` part of a grid, so that zero padding takes no samples."""
        shape = (_span(measured.any(1)), _span(measured.any(0)))
        drawn, chances = self.draw(shape, frame, along_rows=along_rows)
        mask, probabilities = torch.zeros_like(measured), torch.ones(measured.shape)
        centre_crop(mask, shape).copy_(drawn)
        if chances is None:
            return mask & measured, None
        centre_crop(probabilities, shape).copy_(chances)
        return mask & measured, probabilities


def _span(lines: Tensor) -> int:
    """The fewest lines around the origin that hold all measured ones."""
    offsets = lines.nonzero() - len(lines) // 2
    return max(-2 * int(offsets.min()), 2 * int(offsets.max()) + 1)

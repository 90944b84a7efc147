"""The fully sampled block at the centre of k-space."""

import torch
from torch import Tensor

_SMALLEST_SIDE = 3
# Past this many samples, a longer side is worth less than a wider short one.
_USEFUL_SIDE = 24


def calibration_shape(measured: Tensor) -> tuple[int, int] | None:
    """Rows and columns of the best fully sampled block around the origin of an (H, W) mask.

    It is None where there is no block of 3 x 3, which is too little to estimate coil maps from.
    """
    row, column = measured.shape[0] // 2, measured.shape[1] // 2
    sides = measured[:, : column + 1].flip(1), measured[:, column:]
    # Entry (i, j) is the block that reaches i rows above the origin and j rows below it.
    left, right = (_shortest_run(side.cumprod(1).sum(1), row) for side in sides)
    widths = left + right - 1
    above, below = (torch.arange(size, device=measured.device) for size in widths.shape)
    heights = above[:, None] + below + 1
    useful = heights.clamp(max=_USEFUL_SIDE) * widths.clamp(max=_USEFUL_SIDE)
    merit = (useful * measured.numel() + heights * widths) * (heights.minimum(widths) >= _SMALLEST_SIDE)
    best, height, width = torch.stack([merit, heights, widths]).flatten(1)[:, merit.argmax()].tolist()
    return (height, width) if best else None


def _shortest_run(runs: Tensor, row: int) -> Tensor:
    above, below = runs[: row + 1].flip(0).cummin(0).values, runs[row:].cummin(0).values
    return above[:, None].minimum(below)

"""The fully sampled block at the centre of k-space."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.operators.fft import centre_crop, shape_within

_SMALLEST_SIDE = 3
USEFUL_SIDE = 24  # smooth maps gain little from more


def in_full_blocks(measured: Tensor) -> Tensor:
    """The samples of (batch, H, W) masks that belong to a fully sampled block of 3 x 3."""
    gaps = functional.pad((~measured)[:, None].float(), (1, 1, 1, 1), value=1)
    middles = 1 - functional.max_pool2d(gaps, _SMALLEST_SIDE, 1)
    return functional.max_pool2d(middles, _SMALLEST_SIDE, 1, 1)[:, 0] > 0


def calibration_shape(measured: Tensor) -> Tensor:
    """(batch, 2): the sides, up to 24, of the best full block around the origin of (batch, H, W) masks.

    They are zero where there is no block of 3 x 3, which is too little to estimate coil maps from.
    """
    reach = 2 * USEFUL_SIDE
    measured = centre_crop(measured, shape_within(measured, reach))
    row, column = measured.shape[1] // 2, measured.shape[2] // 2
    sides = measured[..., : column + 1].flip(2), measured[..., column:]
    # Entry (i, j) is the block that reaches i rows above the origin and j rows below it.
    left, right = (_shortest_run(side.cumprod(2).sum(2), row) for side in sides)
    widths = (left + right - 1).clamp(max=USEFUL_SIDE)
    above, below = (torch.arange(size, device=measured.device) for size in widths.shape[1:])
    heights = (above[:, None] + below + 1).clamp(max=USEFUL_SIDE).expand_as(widths)
    shapes = torch.stack([heights, widths], -1).flatten(1, 2)
    shapes = shapes * (shapes.amin(2, keepdim=True) >= _SMALLEST_SIDE)
    return shapes.take_along_dim(shapes.prod(2).argmax(1)[:, None, None], 1)[:, 0]


def _shortest_run(runs: Tensor, row: int) -> Tensor:
    above, below = runs[:, : row + 1].flip(1).cummin(1).values, runs[:, row:].cummin(1).values
    return above[..., None].minimum(below[:, None])

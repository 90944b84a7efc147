"""What Cartesian masks of (batch, H, W) are like."""

import torch
from torch import Tensor

from vamp_torch.operators.multi_coil import constant_along_axes


def sampled_share(mask: Tensor) -> Tensor:
    """Of the grid without its zero padding."""
    area = _unpadded_length(mask.any(2)) * _unpadded_length(mask.any(1))
    return torch.where(is_fully_sampled(mask), 1, mask.sum((1, 2)).float() / area)


def _unpadded_length(lines: Tensor) -> Tensor:
    """Padding is an empty margin on both sides, much wider than any gap between the sampled lines."""
    size, places = lines.shape[1], torch.arange(lines.shape[1], device=lines.device)
    before, after = lines.int().argmax(1), lines.flip(1).int().argmax(1)
    previous = (places * lines).cummax(1).values.maximum(before[:, None]).roll(1, 1)
    widest_step = ((places - previous) * lines).amax(1)
    margin = before.minimum(after)
    return torch.where((margin > 2 * widest_step) & (3 * margin < size), size - 2 * margin, size)


def as_lines(mask: Tensor) -> Tensor:
    """(batch, H, W) masks with one entry along an axis on which none varies, which halves the FFTs."""
    along_rows, along_columns = torch.stack(constant_along_axes(mask)).all(1).tolist()
    return mask[:, :1] if along_rows else mask[..., :1] if along_columns else mask


def is_fully_sampled(mask: Tensor) -> Tensor:
    """Whether the samples fill the grid, but for an even margin of zero padding."""
    rows, columns = mask.any(2), mask.any(1)
    solid = (mask == (rows[:, :, None] & columns[:, None])).flatten(1).all(1)
    for lines in (rows, columns):
        size, count, marks = lines.shape[1], lines.sum(1), lines.view(torch.uint8)
        before, after = marks.argmax(1), marks.flip(1).argmax(1)
        solid &= (before + count + after == size) & ((before - after).abs() <= 2) & (count > size // 3)
    return solid

"""Finding groups of similar blocks in images, one tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

BLOCK = 8
# Reference blocks along each side of a tile. Work goes tile by tile, which bounds its memory.
_TILE = 32


@dataclass(frozen=True)
class Span:
    """A tile along one axis. Positions are those of a block's first pixel, counted from `pixels.start`."""

    pixels: slice
    references: Tensor
    window_starts: Tensor
    window: int


def tiles(image: Tensor, step: int, radius: int) -> Iterator[tuple[Span, Span]]:
    """The rows and columns of tiles that share out a grid of reference blocks, `step` pixels apart."""
    rows, columns = (_spans(length, step, radius, image.device) for length in image.shape[-2:])
    return product(rows, columns)


def _spans(length: int, step: int, radius: int, device: torch.device) -> Iterator[Span]:
    last = length - BLOCK
    window = min(2 * radius + 1, last + 1)
    # At a border the search window slides inwards, so every candidate lies in the image.
    last_start = last + 1 - window
    grid = range(0, last + step, step)
    for index in range(0, len(grid), _TILE):
        part = grid[index : index + _TILE]
        low, high = (min(max(position - radius, 0), last_start) for position in (part[0], part[-1]))
        references = torch.arange(part.start, part.stop, step, device=device).clamp(max=last)
        starts = (references - radius).clamp(0, last_start)
        yield Span(slice(low, high + window + BLOCK - 1), references - low, starts - low, window)


def match_blocks(tile: Tensor, rows: Span, columns: Span, count: int) -> Tensor:
    """The `count` blocks nearest to each reference block of `tile`, (batch, parts, H, W), itself first.

    Returns their pixels as indices into the flattened tile: (batch * references, count * parts, BLOCK**2).
    """
    batch, parts, height, width = tile.shape
    # Candidates b rank by |b|^2 - 2 a.b, whose differences an offset would drown in rounding error.
    tile = tile - tile.mean((-2, -1), keepdim=True)
    references = _crop(tile, rows.references, columns.references, BLOCK, BLOCK)
    starts = rows.window_starts, columns.window_starts
    windows = _crop(tile, *starts, rows.window + BLOCK - 1, columns.window + BLOCK - 1)
    # One depthwise convolution slides every reference over its own window.
    kernels = references.flatten(0, 2)[:, None]
    windows = windows.flatten(0, 2)[None].contiguous(memory_format=torch.channels_last)
    products = functional.conv2d(windows, kernels, groups=len(kernels)).contiguous()
    products = products.view(batch, parts, -1, rows.window * columns.window).sum(1)
    energy = tile.square().sum(1).unfold(1, BLOCK, 1).sum(-1).unfold(2, BLOCK, 1).sum(-1)
    distances = _crop(energy, *starts, rows.window, columns.window).flatten(-2).sub_(products, alpha=2)

    # Among equal blocks the reference must win, or some pixels might be in no group.
    itself = _flat(rows.references - starts[0], columns.references - starts[1], columns.window)
    distances.scatter_(-1, itself.expand(batch, -1)[..., None], -torch.inf)
    nearest = distances.topk(count, largest=False).indices

    corners = _flat(*starts, width)[:, None] + nearest // columns.window * width + nearest % columns.window
    planes = torch.arange(batch * parts, device=tile.device).view(batch, 1, 1, parts) * (height * width)
    side = torch.arange(BLOCK, device=tile.device)
    return (corners[..., None] + planes).view(-1, count * parts, 1) + _flat(side, side, width)


def _crop(image: Tensor, tops: Tensor, lefts: Tensor, height: int, width: int) -> Tensor:
    """The patches at every pair of a top and a left, as (..., patches, height, width)."""
    patches = image.unfold(-2, height, 1).unfold(-2, width, 1)
    return patches[..., tops[:, None], lefts, :, :].flatten(-4, -3)


def _flat(rows: Tensor, columns: Tensor, width: int) -> Tensor:
    return (rows[:, None] * width + columns).flatten()

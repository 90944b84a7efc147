"""How many blocks to solve at once."""

import math

import torch

from vamp_torch.devices import require_memory
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.steps import sampling_of

_CPU_PIXELS = 2 * 128**2  # a CPU is fastest while each batch stays in its cache
_MOST_PIXELS = 256 * 128**2  # on an H100, twice or half as many are slower from file to image
_USABLE = 0.6  # of the free memory
# Bytes: for each raw sample, each pixel of a virtual coil, and each pixel for the network and the solver.
_PER_SAMPLE, _PER_COIL_PIXEL, _PER_PIXEL = 64, 80, 1000
_CALIBRATION = 2**26


def blocks_that_fit(block: Block, virtual_coils: int, device: torch.device, free: int) -> int:
    """In `free` bytes. It is 0 if even one is a tight fit, and too large a one is refused."""
    samples = block.kspace[0].numel() + (0 if block.reference is None else block.reference[0].numel() // 2)
    per_pixel = _PER_PIXEL + _PER_COIL_PIXEL * virtual_coils * sampling_of(block).COIL_COST
    pixels = block.frames * math.prod(block.grid)
    needed = _PER_SAMPLE * samples + per_pixel * pixels + _CALIBRATION * (virtual_coils > 1)
    if block.frames > 1:
        require_memory(
            needed, free, f"One slice with {block.frames} frames on {device}", "give --frames alone"
        )
    require_memory(needed, free, f"One slice on {device}")
    return int(_USABLE * free / needed)


def blocks_that_suit(block: Block, virtual_coils: int, device: torch.device, free: int) -> int:
    most = _CPU_PIXELS if device.type == "cpu" else _MOST_PIXELS
    pixels = block.frames * math.prod(sampling_of(block).solved_grid(block))
    return max(1, min(most // pixels, blocks_that_fit(block, virtual_coils, device, free)))

"""How many planes to solve at once."""

import math

import torch

from vamp_torch.devices import free_memory
from vamp_torch.errors import InputError
from vamp_torch.pipeline.planes import PlaneBatch

_CPU_PIXELS = 4 * 128**2  # a CPU is fastest while a batch stays in its cache
_MOST_PIXELS = 1024 * 128**2  # beyond this a GPU gains nothing
_USABLE = 0.6  # of the free memory
# Bytes: for each raw sample, each pixel of a virtual coil, and each pixel for the network and the solver.
_PER_SAMPLE, _PER_COIL_PIXEL, _PER_PIXEL = 64, 80, 1000
_OFF_GRID = 3  # times more for each pixel of a coil, on the twofold grid
_CALIBRATION = 2**26


def planes_that_suit(planes: PlaneBatch, virtual_coils: int, device: torch.device) -> int:
    pixels, free = math.prod(planes.matrix or planes.mask.shape[1:]), free_memory(device)
    per_pixel = _PER_PIXEL + _PER_COIL_PIXEL * virtual_coils * (_OFF_GRID if planes.matrix else 1)
    needed = _PER_SAMPLE * planes.kspace[0].numel() + per_pixel * pixels + _CALIBRATION * (virtual_coils > 1)
    require_memory(needed, free, f"One slice on {device}")
    most = _CPU_PIXELS // max(1, virtual_coils // 4) if device.type == "cpu" else _MOST_PIXELS
    return max(1, min(most // pixels, int(_USABLE * free / needed)))


def require_memory(needed: int, free: int, what: str) -> None:
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 2**30:.1f} GiB, and can have {free / 2**30:.1f} at most. "
            "Use a machine with more memory, or give less at a time."
        )

"""How many planes to solve at once."""

import math

import torch

from vamp_torch.devices import free_memory
from vamp_torch.errors import InputError
from vamp_torch.pipeline.planes import PlaneBatch

_CPU_PIXELS = 2 * 128**2  # a CPU is fastest while each batch stays in its cache
_MOST_PIXELS = 1024 * 128**2  # beyond this a GPU gains nothing
_USABLE = 0.6  # of the free memory
# Bytes: for each raw sample, each pixel of a virtual coil, and each pixel for the network and the solver.
_PER_SAMPLE, _PER_COIL_PIXEL, _PER_PIXEL = 64, 80, 1000
_OFF_GRID = 3  # times more for each pixel of a coil, on the twofold grid
_CALIBRATION = 2**26


def planes_that_fit(planes: PlaneBatch, virtual_coils: int, device: torch.device) -> int:
    """In the device's memory. It is 0 if even one is a tight fit, and too large a one is refused."""
    pixels, free = _pixels(planes), free_memory(device)
    per_pixel = _PER_PIXEL + _PER_COIL_PIXEL * virtual_coils * (_OFF_GRID if planes.matrix else 1)
    needed = _PER_SAMPLE * planes.kspace[0].numel() + per_pixel * pixels + _CALIBRATION * (virtual_coils > 1)
    require_memory(needed, free, f"One slice on {device}")
    return int(_USABLE * free / needed)


def planes_that_suit(planes: PlaneBatch, virtual_coils: int, device: torch.device) -> int:
    most = _CPU_PIXELS // max(1, virtual_coils // 4) if device.type == "cpu" else _MOST_PIXELS
    return max(1, min(most // _pixels(planes), planes_that_fit(planes, virtual_coils, device)))


def _pixels(planes: PlaneBatch) -> int:
    return math.prod(planes.matrix or planes.mask.shape[1:])


def require_memory(needed: int, free: int, what: str) -> None:
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 2**30:.1f} GiB, and can have {free / 2**30:.1f} at most. "
            "Use a machine with more memory, or give less at a time."
        )

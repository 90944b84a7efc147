"""Radial and spiral trajectories, as (shots, samples, 2) in cycles per field of view."""

import math

import torch
from torch import Tensor

from vamp_torch.errors import require

_GOLDEN_ANGLE = math.pi * (5**0.5 - 1) / 2
_ARMS = 16
_STEP = 0.5  # between samples: the readout is oversampled twofold


def usual_trajectory(pattern: str, shape: tuple[int, int], acceleration: float) -> Tensor:
    """Golden-angle spokes, `acceleration` times fewer than the pixels of a side, or 16 arms of a spiral."""
    require(1 <= acceleration <= max(shape) / 2, "The acceleration", acceleration, f"1 to {max(shape) / 2:g}")
    if acceleration == 1:
        return (
            radial(shape, math.ceil(math.pi / 2 * max(shape)), golden=False)
            if pattern == "radial"
            else spiral(shape, _ARMS, 1, power=1)
        )
    return (
        radial(shape, round(max(shape) / acceleration))
        if pattern == "radial"
        else spiral(shape, _ARMS, acceleration)
    )


def turned_by_frame(points: Tensor, shape: tuple[int, int], frames: int, pattern: str) -> Tensor:
    """(frames, shots, samples, 2). Spokes go on by the golden angle, and arms by that share of their gap."""
    step = len(points) * _GOLDEN_ANGLE if pattern == "radial" else 2 * _GOLDEN_ANGLE / len(points)
    sides = points.new_tensor(shape)
    turns = torch.exp(1j * step * torch.arange(frames, dtype=torch.float64)).to(torch.complex64)
    return torch.view_as_real(torch.view_as_complex(points / sides) * turns[:, None, None]) * sides


def radial(shape: tuple[int, int], spokes: int, *, golden: bool = True, turn: float = 0) -> Tensor:
    """pi / 2 spokes for each pixel of a side sample it fully."""
    angles = turn + torch.arange(spokes) * (_GOLDEN_ANGLE if golden else math.pi / spokes)
    reach = (torch.arange(round(max(shape) / _STEP)) * _STEP) / max(shape) - 0.5
    return _points(shape, reach, angles[:, None])


def spiral(
    shape: tuple[int, int], arms: int, acceleration: float, *, power: float = 2, turn: float = 0
) -> Tensor:
    """Arms whose radius grows with a `power` of their angle: 1 for uniform density, more for a dense centre.

    Over all radii, they lie `acceleration` cycles per field of view apart.
    """
    turns = max(shape) / 2 / arms / acceleration
    fine = torch.linspace(0, 1, 2**14, dtype=torch.float64)
    lengths = (max(shape) / 2 * fine**power * torch.exp(2j * math.pi * turns * fine)).diff().abs().cumsum(0)
    along = fine[torch.searchsorted(lengths, torch.arange(0, float(lengths[-1]), _STEP))].float()
    return _points(
        shape, along**power / 2, turn + 2 * math.pi * (turns * along + torch.arange(arms)[:, None] / arms)
    )


def _points(shape: tuple[int, int], reach: Tensor, angles: Tensor) -> Tensor:
    return torch.stack([shape[0] * reach * angles.cos(), shape[1] * reach * angles.sin()], -1)

"""Two shifts that lose nothing: the echo to the centre of k-space, and the object to the middle of the frame.

Both follow the data, so a scan that was shifted by whole samples or pixels is solved as the same problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vamp_torch.calibration.coils import coil_power

# The darkest line is a gap between the object's ends if it has less than this share of the mean energy.
_GAP = 0.1
_NEAR_EDGE = 1 / 32
_SHARP_WIDTH, _BROAD_WIDTH = 1 / 100, 1 / 10  # of the field of view
_LOW_PASS = 8  # samples


class Alignment(NamedTuple):
    """Each item's `echo`, in samples from the centre, and `offset`, in pixels. Both are (batch, 2)."""

    echo: Tensor
    offset: Tensor

    def of_mask(self, mask: Tensor) -> Tensor:
        return roll(mask, -self.echo)

    def of_kspace(self, kspace: Tensor) -> Tensor:
        return roll(kspace, -self.echo) * ramp(self.offset, kspace)

    def of_maps(self, maps: Tensor) -> Tensor:
        return roll(maps, -self.offset)

    def undo(self, images: Tensor) -> Tensor:
        return roll(images, self.offset) * ramp(self.echo, images)


def find_offsets(kspace: Tensor, echo: Tensor) -> Tensor:
    """(batch, 2): the shift that puts the widest gap in the anatomy at the edge, where a denoiser cuts."""
    centre = roll(kspace, -echo, 8 * _LOW_PASS)
    rows, columns = (
        torch.exp(-((_indices(size, kspace).float() / _LOW_PASS) ** 2) / 2) for size in centre.shape[2:]
    )
    centre = centre * (rows[:, None] * columns)
    # Each profile is blurred along its own axis, which suppresses aliasing, and summed over the other.
    profiles = [
        torch.fft.fftshift(coil_power(torch.fft.ifft(centre, kspace.shape[axis], axis)).sum(-3 - axis), 1)
        for axis in (-2, -1)
    ]
    return torch.stack([_gap(profile) for profile in profiles], 1)


def find_peak(power: Tensor, allowed: Tensor) -> Tensor:
    """The echo, or the centre of k-space if nothing is allowed. A spike lacks bright neighbours."""
    neighbours = sum(power.roll(step, axis) for step in (-1, 1) for axis in (1, 2))
    merit, place = (power * neighbours * allowed).flatten(1).max(1)
    rows, columns = power.shape[1:]
    return (
        torch.stack([place // columns - rows // 2, place % columns - columns // 2], 1) * (merit > 0)[:, None]
    )


def roll(array: Tensor, shifts: Tensor, side: int | None = None) -> Tensor:
    """`torch.roll` of the last two axes, with (batch, 2) shifts. With a `side`, only the middle of that."""
    for axis in (-2, -1):
        size, shape = array.shape[axis], list(array.shape)
        shape[axis] = min(size, side or size)
        sources = (_indices(shape[axis], array) + size // 2 - shifts[:, axis, None]) % size
        array = array.gather(axis, _along(sources, axis, array).expand(shape))
    return array


def _gap(profile: Tensor) -> Tensor:
    """The middle of the widest, darkest stretch of (batch, size) energies, or 0 if there is none."""
    relative = profile / profile.mean(1, keepdim=True).clamp(min=torch.finfo(profile.dtype).tiny)
    darkest = (_blurred(relative, _SHARP_WIDTH) + _GAP * _blurred(relative, _BROAD_WIDTH)).argmin(1)
    gap = darkest * (relative.gather(1, darkest[:, None])[:, 0] < _GAP)
    # A gap so close to the edge of the view is that edge, blurred, and real maps jump exactly there.
    return gap * (gap.minimum(profile.shape[1] - gap) > _NEAR_EDGE * profile.shape[1])


def _blurred(profile: Tensor, width: float) -> Tensor:
    frequencies = torch.arange(profile.shape[1] // 2 + 1, dtype=profile.dtype, device=profile.device)
    window = torch.exp(-2 * (torch.pi * width * frequencies) ** 2)
    return torch.fft.irfft(torch.fft.rfft(profile) * window, profile.shape[1])


def ramp(shifts: Tensor, like: Tensor, whole: tuple[int, ...] | None = None) -> Tensor:
    """The phase that stands for `shifts` in the other domain. `like` may be the middle of a `whole` grid."""
    rows, columns = (
        _along((shifts[:, axis, None] * _indices(like.shape[axis], like) % size).float() / size, axis, like)
        for axis, size in zip((-2, -1), whole or like.shape[-2:], strict=True)
    )
    return torch.exp(2j * torch.pi * rows) * torch.exp(2j * torch.pi * columns)


def _indices(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, device=like.device) - size // 2


def _along(values: Tensor, axis: int, like: Tensor) -> Tensor:
    """(batch, size) values, viewed so that they broadcast along `axis` of `like`."""
    shape = [len(values)] + [1] * (like.ndim - 1)
    shape[axis] = -1
    return values.view(shape)

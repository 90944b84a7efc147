"""The frames of a slice, condensed to a few to calibrate on.

Coil maps are the same for any sum of frames, so the strongest temporal components stand for all. They show
whatever any frame shows, but need the frames to have the same samples. Where too few are shared, the missing
ones are first filled in from other frames.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vamp_torch.batch import chosen_items
from vamp_torch.calibration.alignment import ramp
from vamp_torch.calibration.centre import calibration_shape, in_full_blocks
from vamp_torch.calibration.coils import coil_power, principal_coils
from vamp_torch.calibration.filling import central_grid, fill_frames
from vamp_torch.operators.fft import centre_crop

_COMPONENTS = 3
_LEAST_COSINE = 0.4  # of the turn between frames that have the same lines
_AMPLE_SIDE = 12  # of a full centre that needs no filling in


class Views(NamedTuple):
    """Aligned k-space to estimate one set of coils' maps from, zero where not measured."""

    kspace: Tensor  # (batch, views, coils, h, w), strongest first. It may be cropped
    measured: Tensor  # (batch, H, W), whole
    first_frame: Tensor  # (batch, coils, h, w): the frame whose smooth phase the maps take up
    is_filled: Tensor  # (batch,): whether samples of other frames stand in for missing ones
    is_interleaved: Tensor  # (batch,)

    def of(self, items: list[int]) -> "Views":
        return Views(*(part[items] for part in self))

    def shifted(self, offsets: Tensor) -> "Views":
        """With the point at these (batch, 2) offsets from the middle of the image moved there."""
        phase = ramp(offsets, self.first_frame, self.measured.shape[1:])
        return self._replace(kspace=self.kspace * phase[:, None], first_frame=self.first_frame * phase)


def mean_frame(kspace: Tensor, measured: Tensor) -> Tensor:
    """Each sample's mean over the frames that have it, for (batch, frames, coils, H, W)."""
    return (
        kspace[:, 0] if kspace.shape[1] == 1 else kspace.sum(1) / measured.sum(1, keepdim=True).clamp(min=1)
    )


def mean_power(kspace: Tensor, measured: Tensor) -> Tensor:
    """The same of the power of all coils."""
    return mean_frame(coil_power(kspace)[:, :, None], measured)[:, 0]


def is_interleaved(measured: Tensor) -> Tensor:
    """Whether most frames of (batch, frames, H, W) masks have no fully sampled block of their own."""
    has_block = in_full_blocks(measured.flatten(0, 1)).view(*measured.shape[:2], -1).any(2)
    return 2 * has_block.sum(1) < measured.flatten(2).any(2).sum(1)


def turns_too_fast(kspace: Tensor, measured: Tensor) -> Tensor:
    """Whether the phase changes much before interleaved lines come round again.

    That cannot be told from a shift of the image by a part of the view, or from ghosts.
    """
    taken, samples = measured.flatten(2).float(), kspace.flatten(2)
    overlaps, partners = (taken @ taken.mT).triu(1).max(2)
    others = samples.take_along_dim(partners[..., None], 1)
    products = (samples * others.conj()).sum(2) * (overlaps > 0)
    return products.real.sum(1) < _LEAST_COSINE * products.abs().sum(1)


def calibrating_mask(measured: Tensor) -> Tensor:
    """The samples that `condensed` gives for (batch, frames, H, W) masks."""
    return measured[:, 0] if measured.shape[1] == 1 else _frames_and_samples(measured)[1]


def _frames_and_samples(measured: Tensor) -> tuple[Tensor, Tensor]:
    """The frames with an ample centre and the samples that they share. Without one, all with any's."""
    is_ample = calibration_shape(measured.flatten(0, 1)).amin(1).view(measured.shape[:2]) >= _AMPLE_SIDE
    has_samples = measured.flatten(2).any(2)
    has_ample = is_ample.any(1, keepdim=True)
    shared = (measured | ~is_ample[..., None, None]).all(1)
    frames = torch.where(has_ample, is_ample, has_samples)
    return frames, torch.where(has_ample[..., None], shared, measured.any(1))


def condensed(kspace: Tensor, measured: Tensor) -> Views:
    """For (batch, frames, coils, h, w) k-space, perhaps cropped, and whole (batch, frames, H, W) masks."""
    if kspace.shape[1] == 1:
        return Views(kspace, measured[:, 0], kspace[:, 0], *measured.new_zeros(2, len(measured)))
    shape, (used, shared) = (kspace.shape[-2], kspace.shape[-1]), _frames_and_samples(measured)
    wanted = shared[:, None] & used[..., None, None]
    whole, is_filled = kspace.clone(), (wanted & ~measured).flatten(1).any(1)
    if items := chosen_items(is_filled):
        whole[items] = fill_frames(kspace[items], centre_crop(measured[items], shape))
    whole = whole * centre_crop(wanted, shape)[:, :, None]
    mixing, _ = principal_coils(centre_crop(whole, central_grid(shape)))
    views = (mixing[:, :_COMPONENTS] @ whole.flatten(2)).unflatten(2, whole.shape[2:])
    return Views(
        views,
        shared,
        whole[torch.arange(len(whole), device=whole.device), used.int().argmax(1)],
        is_filled,
        is_filled & is_interleaved(measured),
    )

"""The steps that every reconstruction takes, on batches of blocks: prepare, calibrate and encode.

Each is the same for every kind of sampling up to a point, and leaves the rest to that kind's module.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from vamp_torch.batch import power_of_two, times
from vamp_torch.calibration.levels import estimate_noise_variance
from vamp_torch.calibration.linalg import median_where
from vamp_torch.calibration.spikes import find_spikes
from vamp_torch.errors import InputError
from vamp_torch.sampling import cartesian, non_cartesian
from vamp_torch.sampling.block import Block, Prepared, SliceCalibration
from vamp_torch.sampling.encoding import Encoding, OperatorOptions

_MOST_SPREAD = 3  # of the frames' noise levels, beyond which evening them would upset their common scale


class Sampling(Protocol):
    """What the module of each kind of sampling offers."""

    COIL_COST: int  # memory for each pixel of a coil's image, relative to a Cartesian scan

    def trimmed(self, block: Prepared, spikes: Tensor) -> Prepared:
        """Without the spikes in its mask, and without any oversampling that can be dropped."""

    def can_take(self, block: Block, calibration: SliceCalibration) -> bool:
        """Whether the calibration's field of view serves these samples."""

    def calibrate(
        self, block: Prepared, *, with_maps: bool, lost_signal: float, real: bool
    ) -> list[SliceCalibration]: ...

    def corrected(self, block: Prepared) -> Prepared:
        """Calibrated blocks with their trajectory corrected, and their sampled share of k-space."""

    def encode(self, block: Prepared, options: OperatorOptions) -> Encoding: ...

    def direct_images(self, block: Prepared, *, fits: bool) -> Tensor:
        """The user's (planes, h, w) images with no solver. If it `fits`, they are exact for a full scan."""

    def suits_joint_solve(self, block: Prepared) -> Tensor:
        """For each block, whether its frames gain from each other."""

    def operator_kinds(self, block: Prepared) -> list[Hashable]:
        """Blocks that differ in these get another operator, and must get it whatever their batch."""

    def distances(self, block: Block) -> Tensor:
        """Of each plane's samples from the centre of k-space, whose edge is at 1."""

    def is_complete(self, block: Block) -> bool:
        """Whether every plane is fully sampled."""

    def solved_grid(self, block: Block) -> tuple[int, int]:
        """That of the images once the block is trimmed. Blocks must share it to be joined."""

    def describe(self, block: Block) -> dict[str, str]:
        """Facts about the first plane, for `info`. There are more once it is calibrated."""

    def steps(self, block: Prepared, *, is_solved: bool) -> tuple[str, ...]:
        """What is done with the first block before any solve, in the user's words."""


def sampling_of(block: Block) -> Sampling:
    return cartesian if block.trajectory is None else non_cartesian


def prepare(block: Block) -> Prepared:
    """A copy in units of its own, without spikes. Frames whose noise levels are given get the same level."""
    unit = power_of_two(block.kspace.detach())[:, None].expand(-1, block.frames)
    if block.noise_variance is not None:
        unit = unit * _relative_noise(block.noise_variance)
    kspace = times(1 / unit.flatten(), block.planes[0]).view_as(block.kspace)
    spikes = find_spikes(kspace.detach().flatten(0, 1), block.planes[1]).view_as(block.mask)
    block = replace(block, kspace=kspace.mul_(~spikes[:, :, None]))
    given, is_empty = block.noise_variance, ~kspace.flatten(2).any(2)
    changes: dict[str, Any] = {
        # An empty frame has no samples, rather than samples of zero.
        "mask": block.mask if block.frames == 1 else block.mask & ~is_empty[..., None, None],
        "reference": None if block.reference is None else _without_spikes(block.reference, unit[:, 0]),
        "maps": None if block.maps is None else times(1 / power_of_two(block.maps.detach()), block.maps),
        "noise_variance": None if given is None else (given / unit.double().square()).float(),
    }
    prepared = Prepared(
        **vars(block) | changes,
        unit=unit * ~is_empty,
        has_spikes=spikes.flatten(2).any(2),
        reported_variance=noise_variance_of(block) * unit.double().square() if given is None else given,
    )
    return sampling_of(block).trimmed(prepared, spikes)


@torch.no_grad()
def calibrate(
    block: Prepared, *, with_maps: bool, lost_signal: float, real: bool
) -> Sequence[SliceCalibration]:
    """Each block's own, unless it has one. Compression drops `lost_signal` times one coil's noise."""
    if block.calibrations:
        return block.calibrations
    with_maps = with_maps and block.maps is None
    try:
        return sampling_of(block).calibrate(block, with_maps=with_maps, lost_signal=lost_signal, real=real)
    except torch.linalg.LinAlgError as error:
        raise InputError(
            "The coils cannot be calibrated from these samples. "
            "Check the data, or give sensitivity maps with --maps."
        ) from error


def calibrated(block: Prepared, calibrations: Sequence[SliceCalibration]) -> Prepared:
    return sampling_of(block).corrected(block.with_calibrations(calibrations))


def encode(block: Prepared, options: OperatorOptions) -> Encoding:
    """Of calibrated blocks. Where they differ in their virtual coils or sets of maps, zeros pad them."""
    return sampling_of(block).encode(block, options)


@torch.no_grad()
def noise_variance_of(block: Block) -> Tensor:
    """(batch, frames)."""
    kspace, mask = block.planes
    variances = estimate_noise_variance(kspace, mask[:, None], sampling_of(block).distances(block))
    return variances.view(len(block), -1)


def _relative_noise(variances: Tensor) -> Tensor:
    usual = median_where(variances >= 0, variances)[:, None]
    return (variances / usual).nan_to_num(1).sqrt().clamp(1 / _MOST_SPREAD, _MOST_SPREAD).float()


@torch.no_grad()
def _without_spikes(reference: Tensor, unit: Tensor) -> Tensor:
    frames = times(1 / unit, reference).flatten(0, 1)
    spikes = find_spikes(frames, frames.ne(0).any(1))
    # Zero would mean not measured, and open a hole in the centre.
    return torch.where(spikes[:, None], 1e-6 * frames, frames).view_as(reference)

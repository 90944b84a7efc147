"""From blocks to encodings: units and spikes here, and the rest by the kind of sampling."""

from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from vamp_torch.batch import chosen_items, power_of_two, times
from vamp_torch.calibration.levels import estimate_noise_variance
from vamp_torch.calibration.spikes import find_spikes
from vamp_torch.flags import Flag
from vamp_torch.operators.fft import crop_image
from vamp_torch.sampling import sampling_of
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.encoding import Encoding, Encodings
from vamp_torch.settings import Settings


def calibrate(block: Block, settings: Settings) -> Encodings:
    """Encodings, each with the indices of its planes. Blocks of another kind or size get their own."""
    if block.frames == 1:
        yield from _encodings(block, settings)
        return
    is_joint = sampling_of(block).suits_joint_solve(_near_one(block)[0])
    for items, is_alone in ((chosen_items(is_joint), False), (chosen_items(~is_joint), True)):
        if not items:
            continue
        part, planes = block[items], block.planes_of(items)
        if is_alone:
            deque(_encodings(part, settings), maxlen=0)  # the frames still share their coil model
            part = part.by_frame()
        for indices, encoding in _encodings(part, settings):
            yield [planes[index] for index in indices], encoding


def _encodings(block: Block, settings: Settings) -> Encodings:
    block, unit = _near_one(block)
    block, spikes = _without_spikes(block)
    given, units = settings.noise_variance, block.per_plane(unit).view(len(block), -1)
    reported = (
        noise_variance_of(block) * units.double().square() if given is None else units.double() * 0 + given
    )
    is_empty = ~block.kspace.flatten(2).any(2)
    if block.frames > 1:  # an empty frame has no samples, rather than samples of zero
        block = replace(block, mask=block.mask & ~is_empty[..., None, None])
    for indices, encoding in sampling_of(block).encodings(block, spikes, settings):
        own_units, empty, has_spikes, variance = (
            each[indices].flatten() for each in (units, is_empty, spikes.flatten(2).any(2), reported)
        )
        doubted = [
            bool(each.model and each.model.is_unreliable) for each in (block.slices[i] for i in indices)
        ]
        flags = Flag.spikes.value * has_spikes
        if any(doubted) and not encoding.is_direct:
            flags = flags + Flag.unreliable_maps.value * block.per_plane(flags.new_tensor(doubted))
        yield (
            block.planes_of(indices),
            replace(
                _in_users_frame(encoding, own_units * ~empty, block.image_shape),
                frames=1 if encoding.is_direct else block.frames,
                noise_variance=None if given is None else (given**0.5 / own_units).square(),
                unit=own_units,
                flags=flags,
                reported_variance=variance,
            ),
        )


def noise_variance_of(block: Block) -> Tensor:
    """(batch, frames)."""
    kspace, mask = block.planes
    variances = estimate_noise_variance(kspace, mask[:, None], sampling_of(block).distances(block))
    return variances.view(len(block), -1)


def _near_one(block: Block) -> tuple[Block, Tensor]:
    """A copy in units of its own."""
    unit = power_of_two(block.kspace)
    reference = None if block.reference is None else times(1 / unit, block.reference)
    maps = None if block.maps is None else times(1 / power_of_two(block.maps), block.maps)
    return replace(block, kspace=times(1 / unit, block.kspace), reference=reference, maps=maps), unit


def _without_spikes(block: Block) -> tuple[Block, Tensor]:
    spikes = find_spikes(*block.planes).view_as(block.mask)
    block.kspace.mul_(~spikes[:, :, None])
    if block.reference is None:
        return block, spikes
    frames = block.reference.flatten(0, 1)
    # Zero would mean not measured, and open a hole in the centre.
    kept = frames * torch.where(find_spikes(frames, frames.ne(0).any(1)), 1e-6, 1)[:, None]
    return replace(block, reference=kept.view_as(block.reference)), spikes


def _in_users_frame(encoding: Encoding, unit: Tensor, shape: tuple[int, int]) -> Encoding:
    return replace(encoding, to_frame=lambda image: times(unit, crop_image(encoding.to_frame(image), shape)))

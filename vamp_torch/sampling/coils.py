"""Coil models put to use, in the ways that every kind of sampling shares."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from vamp_torch.calibration.alignment import Alignment, roll
from vamp_torch.calibration.coarse import unpack_maps
from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.calibration.coils import coil_power, mix_coils, unit_maps
from vamp_torch.operators.multi_coil import coil_views, combine_views
from vamp_torch.sampling.block import Block
from vamp_torch.settings import Settings


def has_coils(block: Block) -> bool:
    return block.coils > 1 or block.maps is not None


def may_estimate_maps(block: Block, settings: Settings) -> bool:
    return block.maps is None and settings.solver_class.fills_gaps


def needs_solver(has_gaps: Tensor, block: Block, settings: Settings) -> list[bool]:
    """For each block, from (batch, frames). A full scan needs one only to reduce its noise."""
    is_wanted = has_gaps.any(1) | bool(settings.noise_reduction)
    return (is_wanted & block.kspace.flatten(1).any(1) & settings.solver_class.fills_gaps).tolist()


def uncalibrated(block: Block, missing: str) -> list[int]:
    """One block of each slice that still lacks that part of its calibration."""
    slices = reversed(list(enumerate(block.slices)))
    return sorted({each: index for index, each in slices if getattr(each, missing) is None}.values())


def groups(block: Block, kinds: Sequence[Hashable]) -> Iterator[tuple[list[int], Block]]:
    """Blocks of one kind whose coil models have the same sizes, so that they can be solved together."""
    given_sets = [0] * len(block) if block.maps is None else _sets_in_use(block.maps)
    found = defaultdict(list)
    for index, each in enumerate(block.slices):
        model = each.model
        sizes = model and (model.mixing.shape, None if model.maps is None else model.maps.shape)
        found[kinds[index], given_sets[index], sizes].append(index)
    for (_, sets, _), indices in found.items():
        group = block[indices]
        yield indices, group if group.maps is None else replace(group, maps=group.maps[:, :, :sets])


def _sets_in_use(maps: Tensor) -> list[int]:
    """Of each block: a last set that is zero everywhere need not be solved for."""
    numbers = torch.arange(1, maps.shape[2] + 1, device=maps.device)
    return (maps.flatten(3).any(3).any(1) * numbers).amax(1).clamp(min=1).tolist()


def models_of(block: Block) -> list[CoilModel]:
    return [each.model for each in block.slices if each.model]


def mixing_of(block: Block) -> Tensor:
    return block.per_plane(torch.stack([model.mixing for model in models_of(block)]))


def restoring_of(block: Block) -> Tensor:
    return block.per_plane(torch.stack([model.restoring for model in models_of(block)]))


def offsets_of(block: Block) -> Tensor:
    return block.per_plane(torch.stack([model.alignment.offset for model in models_of(block)]))


def virtual_maps(block: Block) -> Tensor:
    """(planes, sets, virtual coils, H, W), with the object in the middle. One slice's frames share one."""
    if block.maps is None:
        packed = torch.stack([model.maps for model in models_of(block) if model.maps is not None])
        maps = unpack_maps(packed, block.grid)
        return maps if len(block) == 1 else block.per_plane(maps)
    is_shared = len(block) == block.maps.shape[1] == 1
    given = block.maps[0] if is_shared else block.maps.expand(-1, block.frames, -1, -1, -1, -1).flatten(0, 1)
    mixed = torch.stack([mix_coils(mixing_of(block)[: len(given)], each) for each in given.unbind(1)], 1)
    # The strongest set gets a norm of one. Where the user's maps are zero, there is no object.
    norms = coil_power(given).sqrt()
    weights = (norms / norms.amax(1, keepdim=True)).nan_to_num(0)
    return roll(unit_maps(mixed) * weights[:, :, None], -offsets_of(block)[: len(given)])


def combined(coil_images: Tensor, block: Block) -> Tensor:
    """The root sum of squares, with the phase that the maps see, or else the first virtual coil's."""
    mixing = mixing_of(block)
    if block.maps is None and models_of(block)[0].maps is None:
        phased = mix_coils(mixing[:, :1], coil_images)[:, 0]
    else:
        alignment = Alignment(offsets_of(block) * 0, offsets_of(block))
        virtual = alignment.of_maps(mix_coils(mixing, coil_images))
        phased = alignment.undo(combine_views(virtual_maps(block)[:, 0], virtual))
    return torch.polar(coil_power(coil_images).sqrt(), phased.angle())


def with_phase_of(solution: Tensor, power: Tensor) -> Tensor:
    """The root of the coils' summed `power`, with the first set's phase."""
    return torch.polar(power.sqrt(), (solution if solution.ndim == 3 else solution[:, 0]).angle())


def own_image(maps: Tensor, restoring: Tensor, solution: Tensor) -> Tensor:
    """The root sum of squares of what the scanner's coils would see of the solution."""
    return with_phase_of(solution, coil_power(mix_coils(restoring, coil_views(maps, solution))))


def coil_steps(block: Block, estimating: str) -> tuple[str, ...]:
    return (
        "whiten the noise" + " with the noise scan" * (block.noise_covariance is not None),
        f"keep {len(models_of(block)[0].mixing)} virtual coils",
        estimating if block.maps is None else "use the given maps",
    )

"""Coil models put to use, in the ways that every kind of sampling shares."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import safe_ratio
from vamp_torch.calibration.alignment import Alignment, roll
from vamp_torch.calibration.coarse import packed_coils, unpack_maps, with_coils
from vamp_torch.calibration.coils import coil_power, mix_coils, unit_maps
from vamp_torch.errors import InputError
from vamp_torch.operators.multi_coil import coil_views, combine_views
from vamp_torch.sampling.block import Block, Prepared


def sizes_of(block: Block) -> list[tuple[int, int]]:
    """Each block's numbers of virtual coils and of sets of maps. Zeros pad a batch in which they differ."""
    if not block.models:
        return [(1, 0)] * len(block)
    own = [0 if model.maps is None else len(model.maps) for model in block.models]
    sets = own if block.maps is None else _sets_in_use(block.maps)
    return [(len(model.mixing), count) for model, count in zip(block.models, sets, strict=True)]


def padded_stack(tensors: Sequence[Tensor]) -> Tensor:
    """With zeros at the end of any axis on which one is shorter than another."""
    shape = [max(sizes) for sizes in zip(*(each.shape for each in tensors), strict=True)]

    def padded(tensor: Tensor) -> Tensor:
        widths = [
            width
            for axis in range(-1, -1 - len(shape), -1)
            for width in (0, shape[axis] - tensor.shape[axis])
        ]
        return functional.pad(tensor, widths) if any(widths) else tensor

    return torch.stack([padded(each) for each in tensors])


def mixing_of(block: Block) -> Tensor:
    return block.per_plane(padded_stack([model.mixing for model in block.models]))


def restoring_of(block: Block) -> Tensor:
    return block.per_plane(padded_stack([model.restoring for model in block.models]))


def offsets_of(block: Block) -> Tensor:
    return block.per_plane(torch.stack([model.alignment.offset for model in block.models]))


def live_coils(block: Block) -> Tensor | None:
    """Of each plane, the virtual coils that are not padding, or None if none is."""
    is_padded = len({len(model.mixing) for model in block.models}) > 1
    return mixing_of(block).ne(0).any(2) if is_padded else None


def live_sets(block: Block, maps: Tensor) -> Tensor | None:
    """Likewise of the sets of its `virtual_maps`."""
    counts = [sets for _, sets in sizes_of(block)]
    if maps.ndim < 5 or len(set(counts)) == 1:
        return None
    numbers = torch.arange(maps.shape[1], device=maps.device)
    return block.per_plane(numbers < numbers.new_tensor(counts).clamp(min=1)[:, None])


def has_maps(block: Block) -> bool:
    return block.maps is not None or any(model.maps is not None for model in block.models)


def require_maps(block: Prepared) -> None:
    """A slice without samples needs none."""
    lacking = [item for item, model in enumerate(block.models) if model.maps is None]
    if block.maps is None and lacking and (len(lacking) == len(block) or block.unit[lacking].any()):
        raise InputError(
            "The centre of k-space has no fully sampled block to estimate coil sensitivity maps from. "
            "Give a calibration scan with --reference FILE, or the maps with --maps FILE."
        )


def virtual_maps(block: Block) -> Tensor:
    """(planes, sets, virtual coils, H, W), with the object in the middle. One slice's frames share one."""
    if block.maps is None:
        maps = _unpacked([model.maps for model in block.models], block.grid)
        return maps if len(block) == 1 else block.per_plane(maps)
    given = block.maps[:, :, : max(_sets_in_use(block.maps))]
    is_shared = len(block) == given.shape[1] == 1
    given = given[0] if is_shared else given.expand(-1, block.frames, -1, -1, -1, -1).flatten(0, 1)
    mixed = torch.stack([mix_coils(mixing_of(block)[: len(given)], each) for each in given.unbind(1)], 1)
    # The strongest set gets a norm of one. Where the user's maps are zero, there is no object.
    power = coil_power(given.detach())
    weights = safe_ratio(power, power.amax(1, keepdim=True)).sqrt()
    return roll(unit_maps(mixed) * weights[:, :, None], -offsets_of(block)[: len(given)])


def combined(coil_images: Tensor, block: Block) -> Tensor:
    """The root sum of squares, with the phase that the maps see, or else the first virtual coil's."""
    mixing = mixing_of(block)
    if has_maps(block):
        alignment = Alignment(offsets_of(block) * 0, offsets_of(block))
        virtual = alignment.of_maps(mix_coils(mixing, coil_images))
        phased = alignment.undo(combine_views(virtual_maps(block)[:, 0], virtual))
    else:
        phased = mix_coils(mixing[:, :1], coil_images)[:, 0]
    return torch.polar(coil_power(coil_images).sqrt(), phased.angle())


def with_phase_of(solution: Tensor, power: Tensor) -> Tensor:
    """The root of the coils' summed `power`, with the first set's phase. Its gradient is finite at zero."""
    magnitudes = power.clamp(min=torch.finfo(power.dtype).tiny).sqrt()
    return torch.polar(magnitudes, (solution if solution.ndim == 3 else solution[:, 0]).angle())


def own_image(maps: Tensor, restoring: Tensor, solution: Tensor) -> Tensor:
    """The root sum of squares of what the scanner's coils would see of the solution."""
    return with_phase_of(solution, coil_power(mix_coils(restoring, coil_views(maps, solution))))


def coil_steps(block: Block, estimating: str) -> tuple[str, ...]:
    if not block.models:
        return ()
    return (
        "whiten the noise" + " with the noise scan" * (block.noise_covariance is not None),
        f"keep {len(block.models[0].mixing)} virtual coils",
        estimating if block.maps is None else "use the given maps",
    )


def _sets_in_use(maps: Tensor) -> list[int]:
    """Of each block: a last set that is zero everywhere need not be solved for."""
    numbers = torch.arange(1, maps.shape[2] + 1, device=maps.device)
    return (maps.flatten(3).any(3).any(1) * numbers).amax(1).clamp(min=1).tolist()


def _unpacked(packed: list[Tensor | None], grid: tuple[int, int]) -> Tensor:
    """A slice that has fewer sets or virtual coils than another, or no maps, gets zeros."""
    known = [each for each in packed if each is not None]
    if len(known) == len(packed) and len({each.shape for each in known}) == 1:
        return unpack_maps(torch.stack(known), grid)
    coils = max(packed_coils(each) for each in known)
    none = known[0].new_zeros(1, *known[0].shape[1:])
    return unpack_maps(
        padded_stack([with_coils(none if each is None else each, coils) for each in packed]), grid
    )

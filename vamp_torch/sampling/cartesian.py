"""Samples on a grid."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from vamp_torch.batch import per_item, power_of_two, times
from vamp_torch.calibration.alignment import Alignment, find_alignment, find_peak, ramp, roll
from vamp_torch.calibration.centre import in_full_blocks
from vamp_torch.calibration.coil_model import CoilModel, fit_coil_models
from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.calibration.frames import is_interleaved, mean_frame, mean_power
from vamp_torch.calibration.likeness import PREVIEW_SIDE, frames_help
from vamp_torch.calibration.oversampling import crop_reference, croppable_axes, remove_oversampling
from vamp_torch.calibration.unfolding import unresolved_share
from vamp_torch.errors import InputError
from vamp_torch.operators import MultiCoil, SingleCoil
from vamp_torch.operators.fft import crop_image, radius, to_image, to_kspace
from vamp_torch.operators.multi_coil import coil_views
from vamp_torch.sampling import coils
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.encoding import Encoding, Encodings, as_complex
from vamp_torch.sampling.masks import as_lines, constant_along_axes, is_fully_sampled, sampled_share
from vamp_torch.settings import Settings
from vamp_torch.settings.presets import PRESETS

COIL_COST = 1
# Above this `unresolved_share`, a short solve cost simulated scans of held-out subjects 0.5 dB on average.
_EASY_BELOW = 0.17
_MOVED_PEAK = 3  # in power, over the sample at the other frames' echo
_NEW_SAMPLES = 1.2  # that all frames have, over those of the sparsest one


def encodings(block: Block, spikes: Tensor, settings: Settings) -> Encodings:
    block = _without_oversampling(block)
    # A model does not serve frames that could not be cropped as its own were.
    slices = (
        each if not each.model or each.model.shape == block.grid else replace(each, model=None)
        for each in block.slices
    )
    block = replace(block, slices=tuple(slices))
    kspace, mask = block.planes
    has_gaps = (~is_fully_sampled(mask) & kspace.flatten(1).any(1)).view(len(block), -1)
    if spikes.shape == block.mask.shape:  # otherwise they stay zero, since a crop has spread them
        block = replace(block, mask=block.mask & ~(spikes & has_gaps[..., None, None]))
    aliased = coils.needs_solver(has_gaps, block, settings)
    if coils.has_coils(block) and (indices := coils.uncalibrated(block, "model")):
        _calibrate(block[indices], [aliased[index] for index in indices], settings)
    for indices, group in coils.groups(block, aliased):
        group, models = _with_plain_maps(group), coils.models_of(group)
        if not aliased[indices[0]]:
            yield indices, _in_one_phase(group, _direct_encoding(group))
        elif not models:
            yield indices, _one_coil_encoding(group, real=settings.real)
        elif group.maps is None and models[0].maps is None:
            raise InputError(
                "The centre of k-space has no fully sampled block to estimate coil sensitivity maps from. "
                "Give a calibration scan with --reference FILE, or the maps with --maps FILE."
            )
        else:
            for items, encoding in _coil_encodings(group, settings):
                yield [indices[item] for item in items], encoding


def suits_joint_solve(block: Block) -> Tensor:
    """Frames with no centre of their own always do, and cannot be compared while they are aliased."""
    echoes = _echoes(block, real=False)
    has_new_samples = block.mask.any(1).sum((1, 2)) > _NEW_SAMPLES * _fewest_samples(block.mask)
    centres, masks = (roll(each, -echoes, PREVIEW_SIDE) for each in (block.kspace, block.mask))
    # Other samples bring other aliasing, which can hide a likeness. The shared ones alone may be too few.
    is_shared = (masks | ~centres.flatten(2).any(2)[..., None, None]).all(1)[:, None, None]
    by_own, by_shared = (
        frames_help(to_image(each), has_new_samples) for each in (centres, centres * is_shared)
    )
    return (is_interleaved(block.mask) & has_new_samples) | by_own | by_shared


def distances(block: Block) -> Tensor:
    return radius(block.grid, block.mask.device)


def is_complete(block: Block) -> bool:
    return bool(is_fully_sampled(block.planes[1]).all())


def batching_key(block: Block) -> Hashable:
    return croppable_axes(block.mask, block.image_shape)


def describe(block: Block) -> dict[str, str]:
    mask = block.mask[0, block.kspace[0].flatten(1).any(1).int().argmax()]  # of the first frame with samples
    if mask.all() or not mask.any():
        sampling = "full" if mask.all() else "the middle slice is empty"
    else:
        pattern = (
            "columns" if (mask == mask[:1]).all() else "rows" if (mask == mask[:, :1]).all() else "points"
        )
        sampling = f"{pattern}, R = {mask.numel() / int(mask.sum()):.2f}"
    return {"k-space": "{} x {}".format(*block.grid), "sampling": sampling}


def _fewest_samples(mask: Tensor) -> Tensor:
    counts = mask.sum((2, 3))
    return torch.where(counts > 0, counts, mask[0, 0].numel()).amin(1)


def _without_oversampling(block: Block) -> Block:
    kspace, mask = remove_oversampling(block.kspace, block.mask, block.image_shape)
    grid = (kspace.shape[-2], kspace.shape[-1])
    if grid == block.grid:
        return block
    return replace(
        block,
        kspace=kspace,
        mask=mask,
        reference=None if block.reference is None else crop_reference(block.reference, grid),
        maps=None if block.maps is None else crop_image(block.maps, grid),
        probabilities=None if block.probabilities is None else crop_image(block.probabilities, grid),
    )


def _calibrate(block: Block, aliased: list[bool], settings: Settings) -> None:
    """Leave each block's coil model with its slice."""
    block = _with_stand_ins(block)
    wanted = [
        is_aliased or each.needs_maps or block.reference is not None
        for is_aliased, each in zip(aliased, block.slices, strict=True)
    ]
    models = fit_coil_models(
        block.kspace,
        block.mask,
        block.reference,
        block.noise_covariance,
        with_maps=[want and coils.may_estimate_maps(block, settings) for want in wanted],
        lost_signal=PRESETS[settings.preset].lost_signal,
        centre_echo=not settings.real,
    )
    if block.maps is not None:
        models = _with_echoes_of(block.maps[:, 0, 0], models)
    for each, model in zip(block.slices, models, strict=True):
        each.model = model


def _with_echoes_of(maps: Tensor, models: list[CoilModel]) -> list[CoilModel]:
    """A model keeps its echo only if the given maps have that phase ramp, as `Result.maps` do."""
    echoes, power = torch.stack([model.alignment.echo for model in models]), coil_power(to_kspace(maps))
    peaks = find_peak(power, power > 0)
    echoes = echoes * ((peaks - echoes).abs() < peaks.abs())
    return [
        replace(model, alignment=Alignment(echo, model.alignment.offset))
        for model, echo in zip(models, echoes, strict=True)
    ]


def _with_plain_maps(block: Block) -> Block:
    """Given maps without the echo's phase ramp, which the solver's image would have to make up for."""
    if block.maps is None:
        return block
    echoes = torch.stack([model.alignment.echo for model in coils.models_of(block)])
    return replace(block, maps=block.maps * ramp(-echoes, block.maps))


def _with_stand_ins(block: Block) -> Block:
    """An empty block shows no noise, so the fullest frame of its reference takes its place."""
    if block.reference is None:
        return block
    is_empty = ~block.kspace.flatten(1).any(1)
    reference = times(torch.where(is_empty, 1 / power_of_two(block.reference), 1), block.reference)
    fullest = reference.ne(0).flatten(2).sum(2).argmax(1)
    frame = reference[torch.arange(len(block), device=fullest.device), fullest][:, None]
    kspace, mask = (
        torch.where(per_item(is_empty, own), other, own)
        for own, other in ((block.kspace, frame), (block.mask, frame.ne(0).any(2)))
    )
    return replace(block, kspace=kspace, mask=mask, reference=reference)


def _in_one_phase(block: Block, encoding: Encoding) -> Encoding:
    """Estimated maps take up the echo's phase ramp, since its peak may jump from one slice to the next.

    Given maps that had the ramp get it back.
    """
    models = coils.models_of(block)
    if not models or (models[0].maps is None and block.maps is None):
        return encoding
    echoes = block.per_plane(torch.stack([model.alignment.echo for model in models]))
    return replace(encoding, to_frame=lambda image: encoding.to_frame(image) * ramp(-echoes, image))


def _echoes(block: Block, *, real: bool) -> Tensor:
    """One for each block. Moving the echo would give a real image a phase."""
    return find_peak(mean_power(block.kspace, block.mask), block.mask.any(1) & (not real))


def _echoes_of_planes(block: Block, echoes: Tensor, *, real: bool) -> Tensor:
    """Frames share their block's, unless theirs is clearly elsewhere, as bipolar echoes may be."""
    shared, (kspace, mask) = block.per_plane(echoes), block.planes
    if block.frames == 1 or real:
        return shared
    power = coil_power(kspace)
    own = find_peak(power, in_full_blocks(mask))
    at_own, at_shared = (roll(power, -each, 1)[:, 0, 0] for each in (own, shared))
    has_moved = (at_own > _MOVED_PEAK * at_shared) & (at_shared > 0) & ((own - shared).abs().amax(1) > 1)
    return torch.where(has_moved[:, None], own, shared)


def _pooled_share(block: Block) -> Tensor | None:
    return None if block.frames == 1 else block.per_plane(sampled_share(block.mask.any(1)))


def _direct_encoding(block: Block) -> Encoding:
    """The inverse FFT. Several coils give their root sum of squares, with the phase that their maps see."""
    (kspace, mask), steps = block.planes, ("take the inverse FFT",)
    operator, share = SingleCoil(mask), sampled_share(mask)
    if not coils.models_of(block):
        return Encoding(kspace[:, 0], operator, as_complex, steps, share, is_direct=True)
    image = coils.combined(to_image(kspace), block)
    first_coil = mix_coils(coils.mixing_of(block)[:, :1], kspace)[:, 0]
    return Encoding(
        first_coil,
        operator,
        lambda _: image,
        (*steps, "combine the coils by root sum of squares"),
        share,
        is_direct=True,
    )


def _one_coil_encoding(block: Block, *, real: bool) -> Encoding:
    found = find_alignment(mean_frame(block.kspace, block.mask), _echoes(block, real=real))
    alignment = Alignment(_echoes_of_planes(block, found.echo, real=real), block.per_plane(found.offset))
    kspace, mask = block.planes
    kspace, is_full = alignment.of_kspace(kspace)[:, 0], is_fully_sampled(mask)[:, None, None]

    def with_full_frames(solution: Tensor) -> Tensor:
        return torch.where(is_full, to_image(kspace), as_complex(solution))

    return Encoding(
        kspace,
        SingleCoil(alignment.of_mask(mask), real=real),
        with_full_frames,
        (),
        sampled_share(mask),
        alignment.undo,
        None if block.probabilities is None else alignment.of_mask(block.per_plane(block.probabilities)),
        pooled_share=_pooled_share(block),
    )


def _coil_encodings(block: Block, settings: Settings) -> Encodings:
    """One for the blocks that are solved alike. Their models must agree in their virtual coils and sets."""
    echoes = _echoes_of_planes(block, _echoes(block, real=settings.real), real=settings.real)
    maps = coils.virtual_maps(block)
    mask = Alignment(echoes, echoes * 0).of_mask(block.planes[1])
    is_easy = (
        unresolved_share(mask, maps[:, 0]) < _EASY_BELOW if block.frames == 1 else mask.new_zeros(len(mask))
    )
    # Masks of lines have an operator of their own, which a block must get whatever its batch.
    kinds = torch.stack([is_easy, *constant_along_axes(mask)], 1).view(len(block), -1, 3).all(1)
    groups = defaultdict(list)
    for item, kind in enumerate(kinds.tolist()):
        groups[tuple(kind)].append(item)
    for (easy, *_), items in groups.items():
        own_echoes, own_maps = (
            each if len(groups) == 1 else each.unflatten(0, (len(block), -1))[items].flatten(0, 1)
            for each in (echoes, maps)
        )
        part = block[items]
        encoding = _in_one_phase(part, _coil_encoding(part, own_echoes, own_maps, settings))
        yield items, replace(encoding, is_easy=easy)


def _coil_encoding(block: Block, echoes: Tensor, maps: Tensor, settings: Settings) -> Encoding:
    alignment, preset = Alignment(echoes, coils.offsets_of(block)), PRESETS[settings.preset]
    kspace, mask = alignment.of_kspace(block.planes[0]), alignment.of_mask(block.planes[1])
    sets, centre = "two sets of maps" if maps.shape[1] == 2 else "maps", coils.models_of(block)[0].centre
    operator = MultiCoil(as_lines(mask), maps.squeeze(1), real=settings.real, cg_steps=preset.cg_steps)
    operator.lanczos_steps = preset.lanczos_steps
    return Encoding(
        mix_coils(coils.mixing_of(block), kspace),
        operator,
        partial(_with_measured_samples, kspace, operator, coils.restoring_of(block)),
        coils.coil_steps(block, "estimate {} from a calibration region of {} x {}".format(sets, *centre)),
        sampled_share(block.planes[1]),
        alignment.undo,
        to_own_image=partial(coils.own_image, operator.maps, coils.restoring_of(block)),
        pooled_share=_pooled_share(block),
    )


def _with_measured_samples(
    kspace: Tensor, operator: MultiCoil, restoring: Tensor, solution: Tensor
) -> Tensor:
    samples = mix_coils(restoring, to_kspace(coil_views(operator.maps, solution)))
    samples = torch.where(operator.mask[:, None], kspace, samples)
    # A shift of k-space changes no magnitude, and that of the images can wait until they are combined.
    samples = torch.fft.ifft2(samples, norm="ortho")
    return coils.with_phase_of(solution, torch.fft.fftshift(coil_power(samples), (1, 2)))

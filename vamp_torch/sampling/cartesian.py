"""Samples on a grid."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from vamp_torch.batch import per_item, power_of_two, times
from vamp_torch.calibration.alignment import Alignment, find_offsets, find_peak, ramp, roll
from vamp_torch.calibration.centre import in_full_blocks
from vamp_torch.calibration.coil_model import CoilModel, fit_coil_models
from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.calibration.frames import is_interleaved, mean_frame, mean_power
from vamp_torch.calibration.geometric import with_fewer_coils
from vamp_torch.calibration.likeness import PREVIEW_SIDE, frames_help
from vamp_torch.calibration.oversampling import can_crop, crop_reference, needed_grid, remove_oversampling
from vamp_torch.calibration.unfolding import unresolved_share
from vamp_torch.errors import InputError
from vamp_torch.operators import MultiCoil, SingleCoil
from vamp_torch.operators.fft import crop_image, radius, to_image, to_kspace
from vamp_torch.operators.multi_coil import coil_views
from vamp_torch.operators.rough_steps import MultiCoilWithRoughSteps
from vamp_torch.sampling import coils
from vamp_torch.sampling.block import Block, Prepared, SliceCalibration
from vamp_torch.sampling.encoding import Encoding, OperatorOptions, Placement
from vamp_torch.sampling.masks import as_lines, is_fully_sampled, sampled_share
from vamp_torch.solvers import Problem

COIL_COST = 1
# Above this `unresolved_share`, a short solve costs about 0.5 dB.
_EASY_BELOW = 0.17
_NEGLIGIBLE_WEIGHT = 1e-9  # of the solution, beside that of a sample
_MOVED_PEAK = 3  # in power, over the sample at the other frames' echo
_NEW_SAMPLES = 1.2  # that all frames have, over those of the sparsest one


class OneCoilEncoding(Encoding):
    def __init__(self, block: Prepared, options: OperatorOptions) -> None:
        echoes = _echoes(block, real=options.real)
        offsets = find_offsets(mean_frame(block.kspace.detach(), block.mask), echoes)
        alignment = Alignment(_echoes_of_planes(block, echoes, real=options.real), block.per_plane(offsets))
        (kspace, mask), chances = block.planes, block.probabilities
        super().__init__(
            block,
            alignment.of_kspace(kspace)[:, 0],
            SingleCoil(alignment.of_mask(mask), real=options.real),
            Placement(block, alignment),
            pooled_share=_pooled_share(block),
            probabilities=None if chances is None else alignment.of_mask(block.per_plane(chances)),
        )
        self.keeps_samples = options.one_coil_keeps_samples

    def _with_samples(self, planes: Tensor) -> Tensor:
        samples, operator = self.as_planes(self.samples), self.plane_operator
        if self.keeps_samples:  # a real image also gets their mirror images
            weights = torch.full_like(self.share, _NEGLIGIBLE_WEIGHT)
            planes = operator.linear_stage(planes, weights, operator.adjoint(samples))
        return torch.where(per_item(self.share == 1, planes), to_image(samples), self._own_image(planes))


class CoilEncoding(Encoding):
    measured: Tensor  # the samples of the scanner's own coils
    restoring: Tensor

    def __init__(self, block: Prepared, options: OperatorOptions) -> None:
        coils.require_maps(block)
        block = _with_plain_maps(block)
        echoes = _echoes_of_planes(block, _echoes(block, real=options.real), real=options.real)
        alignment = Alignment(echoes, coils.offsets_of(block))
        kspace, mask = alignment.of_kspace(block.planes[0]), alignment.of_mask(block.planes[1])
        maps = coils.virtual_maps(block).squeeze(1)
        operator = _multi_coil(as_lines(mask), maps, options)
        operator.lanczos_steps, operator.live_coils = options.lanczos_steps, coils.live_coils(block)
        operator.live_sets = coils.live_sets(block, maps)
        super().__init__(
            block,
            mix_coils(coils.mixing_of(block), kspace),
            operator,
            Placement(block, alignment._replace(echo=echoes - _echoes_in_maps(block))),
            pooled_share=_pooled_share(block),
        )
        self.register_buffer("measured", kspace)
        self.register_buffer("restoring", coils.restoring_of(block))

    @property
    def _coil_operator(self) -> MultiCoil:
        assert isinstance(self.plane_operator, MultiCoil)
        return self.plane_operator

    @torch.no_grad()
    def is_easy(self) -> list[bool]:
        if self.frames > 1:
            return super().is_easy()
        maps, mask = self._coil_operator.maps, self._coil_operator.mask.expand(self.samples[:, 0].shape)
        return (unresolved_share(mask, maps if maps.ndim == 4 else maps[:, 0]) < _EASY_BELOW).tolist()

    def images_and_residual(
        self, problem: Problem, planes: Tensor, noise_reduction: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        predicted = to_kspace(coil_views(self._coil_operator.maps, planes))  # one transform for both
        image = self._with_samples(planes, predicted)
        residual = torch.where(self._coil_operator.mask[:, None], problem.y - predicted, 0)
        return image, self._with_less_noise(image, planes, noise_reduction), residual

    def _with_samples(self, planes: Tensor, predicted: Tensor | None = None) -> Tensor:
        if predicted is None:
            predicted = to_kspace(coil_views(self._coil_operator.maps, planes))
        samples = mix_coils(self.restoring, predicted)
        samples = torch.where(self._coil_operator.mask[:, None], self.measured, samples)
        return coils.with_phase_of(planes, _image_power(samples))

    def unexplained_power(self, planes: Tensor) -> Tensor:
        residual = self.measured - mix_coils(self.restoring, self._coil_operator(planes))
        return _image_power(torch.where(self._coil_operator.mask[:, None], residual, 0))

    def _own_image(self, planes: Tensor) -> Tensor:
        return coils.own_image(self._coil_operator.maps, self.restoring, planes)


def trimmed(block: Prepared, spikes: Tensor) -> Prepared:
    if not all(can_take(block, each) for each in block.calibrations):
        raise InputError(
            "The calibration covers only {} x {} of the {} x {} pixels, ".format(
                *block.models[0].shape, *block.grid
            )
            + "since its scan had every sample along the cropped axis. This one has not, so calibrate it."
        )
    grid = solved_grid(block)
    if grid == block.grid:
        # In a full scan they stay zero, and so they do where a crop spreads them.
        has_gaps = ~is_fully_sampled(block.planes[1]).view_as(block.unit)
        return replace(block, mask=block.mask & ~(spikes & has_gaps[..., None, None]))
    kspace, mask = remove_oversampling(block.kspace, block.mask, grid)
    return replace(
        block,
        kspace=kspace,
        mask=mask,
        reference=None if block.reference is None else crop_reference(block.reference, grid),
        maps=None if block.maps is None else crop_image(block.maps, grid),
        probabilities=None if block.probabilities is None else crop_image(block.probabilities, grid),
    )


def can_take(block: Block, calibration: SliceCalibration) -> bool:
    return calibration.model is None or can_crop(block.mask, calibration.model.shape)


def calibrate(block: Prepared, *, with_maps: bool, lost_signal: float, real: bool) -> list[SliceCalibration]:
    if not block.has_coils:
        return [SliceCalibration()] * len(block)
    are_all_wanted = block.needs_maps or block.reference is not None
    are_wanted = [True] * len(block) if are_all_wanted else corrected(block).has_gaps.tolist()
    block = _with_stand_ins(block)
    models = fit_coil_models(
        block.kspace,
        block.mask,
        block.reference,
        block.noise_covariance,
        with_maps=[with_maps and each for each in are_wanted],
        lost_signal=lost_signal,
        centre_echo=not real,
    )
    if block.maps is not None:
        models = _with_echoes_of(block.maps[:, 0, 0], models)
    return [SliceCalibration(model) for model in models]


def corrected(block: Prepared) -> Prepared:
    return replace(block, share=sampled_share(block.planes[1]).view_as(block.unit))


def encode(block: Prepared, options: OperatorOptions) -> Encoding:
    return (CoilEncoding if block.models else OneCoilEncoding)(block, options)


def direct_images(block: Prepared, *, fits: bool) -> Tensor:
    """The inverse FFT. Several coils give their root sum of squares, with the phase that their maps see."""
    images = to_image(block.planes[0])
    if not block.models:
        return Placement(block)(images[:, 0])
    echoes = _echoes_in_maps(block) * coils.has_maps(block)
    return Placement(block, Alignment(-echoes, 0 * echoes))(coils.combined(images, _with_plain_maps(block)))


def operator_kinds(block: Prepared) -> list[Hashable]:
    return [None] * len(block)


def suits_joint_solve(block: Prepared) -> Tensor:
    """Frames with no centre of their own always do, and cannot be compared while they are aliased."""
    echoes = _echoes(block, real=False)
    has_new_samples = block.mask.any(1).sum((1, 2)) > _NEW_SAMPLES * _fewest_samples(block.mask)
    centres, masks = (roll(each, -echoes, PREVIEW_SIDE) for each in (block.kspace, block.mask))
    # Other samples bring other aliasing, which can hide a likeness. The shared ones alone may be too few.
    is_shared = (masks | ~centres.flatten(2).any(2)[..., None, None]).all(1)[:, None, None]
    by_own, by_shared = (
        frames_help(to_image(each), has_new_samples) for each in (centres, centres * is_shared)
    )
    return (
        (is_interleaved(block.mask) & has_new_samples)
        | _leave_their_centre(block, echoes)
        | by_own
        | by_shared
    )


def distances(block: Block) -> Tensor:
    return radius(block.grid, block.mask.device)


def is_complete(block: Block) -> bool:
    return bool(is_fully_sampled(block.planes[1]).all())


def solved_grid(block: Block) -> tuple[int, int]:
    return block.models[0].shape if block.models else needed_grid(block.mask, block.image_shape)


def steps(block: Prepared, *, is_solved: bool) -> tuple[str, ...]:
    if not is_solved:
        return "take the inverse FFT", *["combine the coils by root sum of squares"] * bool(block.models)
    if not block.models:
        return ()
    model = block.models[0]
    sets = "two sets of maps" if model.maps is not None and len(model.maps) == 2 else "maps"
    return coils.coil_steps(
        block, "estimate {} from a calibration region of {} x {}".format(sets, *model.centre)
    )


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


def _with_echoes_of(maps: Tensor, models: list[CoilModel]) -> list[CoilModel]:
    """A model keeps its echo only if the given maps have that phase ramp, as `Result.maps` do."""
    echoes, power = torch.stack([model.alignment.echo for model in models]), coil_power(to_kspace(maps))
    peaks = find_peak(power, power > 0)
    echoes = echoes * ((peaks - echoes).abs() < peaks.abs())
    return [
        replace(model, alignment=Alignment(echo, model.alignment.offset))
        for model, echo in zip(models, echoes, strict=True)
    ]


def _with_plain_maps(block: Prepared) -> Prepared:
    """Given maps without the echo's phase ramp, which the solver's image would have to make up for."""
    if block.maps is None:
        return block
    echoes = torch.stack([model.alignment.echo for model in block.models])
    return replace(block, maps=block.maps * ramp(-echoes, block.maps))


def _with_stand_ins(block: Prepared) -> Prepared:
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


def _echoes_in_maps(block: Block) -> Tensor:
    """Estimated maps take up the echo's phase ramp, since its peak may jump from one slice to the next.

    Given maps that had the ramp get it back.
    """
    return block.per_plane(torch.stack([model.alignment.echo for model in block.models]))


def _image_power(kspace: Tensor) -> Tensor:
    """A shift of k-space changes no magnitude, and that of the images can wait until they are combined."""
    return torch.fft.fftshift(coil_power(torch.fft.ifft2(kspace, norm="ortho")), (1, 2))


def _multi_coil(mask: Tensor, maps: Tensor, options: OperatorOptions) -> MultiCoil:
    """Rough maps would not pass on the gradient of the true ones."""
    if maps.requires_grad or (rough := with_fewer_coils(maps, mask)) is None:
        return MultiCoil(mask, maps, real=options.real, cg_steps=options.cg_steps)
    return MultiCoilWithRoughSteps(mask, maps, rough, real=options.real, cg_steps=options.cg_steps)


def _echoes(block: Block, *, real: bool) -> Tensor:
    """One for each block. Moving the echo would give a real image a phase."""
    return find_peak(mean_power(block.kspace.detach(), block.mask), block.mask.any(1) & (not real))


def _echoes_of_planes(block: Block, echoes: Tensor, *, real: bool) -> Tensor:
    """Frames share their block's, unless theirs is clearly elsewhere, as in bipolar and late echoes."""
    shared, (kspace, mask) = block.per_plane(echoes), block.planes
    if block.frames == 1 or real:
        return shared
    power = coil_power(kspace.detach())
    own = find_peak(power, mask)
    at_own, at_shared = (roll(power, -each, 1)[:, 0, 0] for each in (own, shared))
    has_moved = (at_own > _MOVED_PEAK * at_shared) & (at_shared > 0) & ((own - shared).abs().amax(1) > 1)
    return torch.where(has_moved[:, None], own, shared)


def _leave_their_centre(block: Block, echoes: Tensor) -> Tensor:
    """Whether the echo of a frame has moved out of the fully sampled lines, in which the others' lies."""
    centres = in_full_blocks(block.planes[1])
    usual, own = block.per_plane(echoes), _echoes_of_planes(block, echoes, real=False)
    has_left = roll(centres, -usual, 1) & ~roll(centres, -own, 1)
    return has_left.view(len(block), -1).any(1)


def _pooled_share(block: Block) -> Tensor | None:
    return None if block.frames == 1 else block.per_plane(sampled_share(block.mask.any(1)))

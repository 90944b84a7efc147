"""Samples along a trajectory."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.calibration.delays import delayed, estimate_delays, with_even_phase
from vamp_torch.calibration.likeness import PREVIEW_SIDE, frames_help
from vamp_torch.calibration.non_cartesian import fit_non_cartesian_models, pooled_shots
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import radius
from vamp_torch.operators.krylov import conjugate_gradients
from vamp_torch.operators.multi_coil import coil_views
from vamp_torch.sampling import coils
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.encoding import Encoding, Encodings, as_complex
from vamp_torch.settings import Settings
from vamp_torch.settings.presets import PRESETS

COIL_COST = 3  # on the twofold grid
_MODEL_ERROR = 0.1  # off-resonance and eddy currents weigh more here than on a grid
_WEIGHING = "compensate for the sampling density"
_FULL_SHARE = 0.98
_RESIDUAL_SHARE = 0.7  # density weights pass a lone sample 1.4 times over
_LEAST_SQUARES_STEPS, _RIDGE = 8, 1e-4


def encodings(block: Block, spikes: Tensor, settings: Settings) -> Encodings:
    block, fills_gaps = replace(block, mask=block.mask & ~spikes), settings.solver_class.fills_gaps
    if indices := coils.uncalibrated(block, "delays"):
        _calibrate(block[indices], settings)
    operator, (kspace, mask) = _operator(block, settings), block.planes
    block = replace(block, kspace=with_even_phase(kspace, operator.trajectory, mask).view_as(block.kspace))
    has_gaps = ((_covered_share(operator) < 1) & kspace.flatten(1).any(1)).view(len(block), -1)
    kinds = list(zip(coils.needs_solver(has_gaps, block, settings), has_gaps.any(1).tolist(), strict=True))
    for indices, group in coils.groups(block, kinds):
        own, (needs_solver, is_aliased) = operator.of_items(block.planes_of(indices)), kinds[indices[0]]
        if needs_solver and is_aliased:
            yield indices, _encoding(group, own)
            continue
        direct = _direct_encoding(group, own, fills_gaps)
        yield indices, replace(_encoding(group, own), to_image=direct.to_image) if needs_solver else direct


def suits_joint_solve(block: Block) -> Tensor:
    (kspace, mask), points = block.planes, _points(block)
    inside = mask & (points.abs().amax(-1) < PREVIEW_SIDE / 2)
    small = NonCartesian(points, (PREVIEW_SIDE, PREVIEW_SIDE), mask=inside).with_density_weights()
    previews = small.grid(kspace * small.weights.sqrt()[:, None]).unflatten(0, (len(block), -1))
    return frames_help(previews, _changes_of_trajectory(block) > 0)


def distances(block: Block) -> Tensor:
    points = _points(block)
    return (2 * points / points.new_tensor(block.grid)).norm(dim=-1)[:, None]


def is_complete(block: Block) -> bool:
    return bool((_covered_share(_nominal_operator(block)) == 1).all())


def batching_key(block: Block) -> Hashable:
    return block.matrix


def describe(block: Block) -> dict[str, str]:
    share, delays = _covered_share(_nominal_operator(block))[0], block.slices[0].delays
    facts = {
        "k-space": "{} shots of {} samples".format(*block.mask.shape[2:]),
        "sampling": f"non-Cartesian, R = {1 / share.clamp(min=1e-6).item():.2f}",
    }
    if delays is not None and delays.any():
        facts["delays"] = (
            "{:.3f} and {:.3f} samples along the two image axes, with a cross term of {:.3f}".format(
                *delays.tolist()
            )
        )
    return facts


def _points(block: Block) -> Tensor:
    assert block.trajectory is not None
    return block.trajectory.flatten(0, 1)


def _changes_of_trajectory(block: Block) -> Tensor:
    return _points(block).view(len(block), block.frames, -1).diff(dim=1).any(2).sum(1)


def _nominal_operator(block: Block) -> NonCartesian:
    return NonCartesian(_points(block), block.grid, mask=block.planes[1]).with_density_weights()


def _calibrate(block: Block, settings: Settings) -> None:
    """Leave each block's delays and coil model with its slice."""
    kspace, points, mask = block.kspace, block.trajectory, block.mask
    if block.reference is not None:
        kspace, points, mask = block.reference, block.reference_trajectory, block.reference.ne(0).any(2)
    assert points is not None
    kspace, points, mask = pooled_shots(kspace, points, mask)
    delays = estimate_delays(kspace, points, mask)
    for each, its_delays in zip(block.slices, delays, strict=True):
        each.delays = its_delays
    if coils.has_coils(block):
        operator = NonCartesian(delayed(points, delays), block.grid, mask=mask).with_density_weights()
        models = fit_non_cartesian_models(
            with_even_phase(kspace, operator.trajectory, mask),
            operator,
            block.noise_covariance,
            with_maps=coils.may_estimate_maps(block, settings),
            lost_signal=PRESETS[settings.preset].lost_signal,
        )
        for each, model in zip(block.slices, models, strict=True):
            each.model = model


def _operator(block: Block, settings: Settings) -> NonCartesian:
    """Without maps, along the corrected trajectory."""
    delays, preset = (
        [each.delays for each in block.slices if each.delays is not None],
        PRESETS[settings.preset],
    )
    points = delayed(_points(block), block.per_plane(torch.stack(delays)))
    operator = NonCartesian(
        points, block.grid, mask=block.planes[1], real=settings.real, cg_steps=preset.cg_steps
    )
    operator.lanczos_steps = preset.lanczos_steps
    return operator.with_density_weights()


def _covered_share(sampling: NonCartesian) -> Tensor:
    """Of the disc that the trajectory reaches; 1 where it leaves no gap that would alias."""
    radii = sampling.sample_distances(sampling.weights) * (sampling.weights > 0)
    # Weights pile up at the rim, so the disc is taken a little smaller.
    reach = 0.9 * radii.amax((1, 2))
    covered = (sampling.weights * (radii < reach[:, None, None])).sum((1, 2))
    share = (covered / (torch.pi / 4 * sampling.matrix[0] * sampling.matrix[1] * reach.square())).nan_to_num(
        0
    )
    return torch.where(share > _FULL_SHARE, 1, share)


def _direct_encoding(block: Block, operator: NonCartesian, fills_gaps: bool) -> Encoding:
    kspace = block.planes[0]
    images = _least_squares(kspace, operator, _LEAST_SQUARES_STEPS * fills_gaps)
    image = coils.combined(images, block) if coils.models_of(block) else images[:, 0]
    steps = (_WEIGHING, "fit each coil's image by least squares" if fills_gaps else "grid them")
    return Encoding(kspace[:, 0], operator, lambda _: image, steps, _covered_share(operator), is_direct=True)


def _encoding(block: Block, operator: NonCartesian) -> Encoding:
    kspace, share = block.planes[0], _covered_share(operator)
    encoding = Encoding(
        kspace[:, 0],
        operator,
        as_complex,
        (_WEIGHING,),
        share,
        pooled_share=_pooled_share(block, share),
        model_error=_MODEL_ERROR,
    )
    if not coils.models_of(block):
        return encoding
    kspace = mix_coils(coils.mixing_of(block), kspace)
    operator = operator.with_maps(maps := coils.virtual_maps(block).squeeze(1))
    return replace(
        encoding,
        kspace=kspace,
        operator=operator,
        to_image=partial(_with_residual, kspace, operator, coils.restoring_of(block)),
        to_own_image=partial(coils.own_image, maps, coils.restoring_of(block)),
        steps=(_WEIGHING, *coils.coil_steps(block, "fit maps and image together")),
    )


def _pooled_share(block: Block, share: Tensor) -> Tensor | None:
    """As if frames with different trajectories had no sample in common."""
    if block.frames == 1:
        return None
    changes = _changes_of_trajectory(block)
    return block.per_plane((share.view(len(block), -1).mean(1) * (1 + changes)).clamp(max=1))


def _least_squares(kspace: Tensor, sampling: NonCartesian, steps: int) -> Tensor:
    """The coils' images. No step at all is gridding."""
    gridded = sampling.grid(kspace * sampling.weights.sqrt()[:, None])
    if not steps:
        return gridded

    def matrix(images: Tensor) -> Tensor:
        return sampling.convolve(images) + _RIDGE * images

    # Shots that just meet Nyquist leave the corners undetermined. Starting in the disc keeps them empty.
    disc = radius(sampling.matrix, gridded.device) <= 1
    images = conjugate_gradients(
        lambda x: disc * matrix(x), 0 * gridded, disc * gridded, steps=steps, tolerance=1e-4
    )
    return conjugate_gradients(matrix, images, gridded - matrix(images), steps=steps, tolerance=1e-4)


def _with_residual(kspace: Tensor, operator: NonCartesian, restoring: Tensor, solution: Tensor) -> Tensor:
    """Gridding what the solution leaves unexplained stands in for putting the samples back."""
    assert operator.maps is not None
    views = coil_views(operator.maps, solution)
    residual = operator.grid(kspace * operator.weights.sqrt()[:, None] - operator.transform(views))
    return coils.with_phase_of(solution, coil_power(mix_coils(restoring, views + _RESIDUAL_SHARE * residual)))

"""Samples along a trajectory."""

from collections.abc import Hashable
from dataclasses import replace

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
from vamp_torch.sampling.block import Block, Prepared, SliceCalibration
from vamp_torch.sampling.encoding import Encoding, OperatorOptions, Placement

COIL_COST = 3  # on the twofold grid
_FULL_SHARE = 0.98
_CLEAR_PREVIEW = 0.25  # the sampled share of a preview's k-space, which about 13 spokes give
_RESIDUAL_SHARE = 0.7  # density weights pass a lone sample 1.4 times over
_LEAST_SQUARES_STEPS, _RIDGE = 8, 1e-4


class NonCartesianEncoding(Encoding):
    restoring: Tensor | None
    full_images: Tensor | None  # of a fully sampled scan

    model_error = 0.1  # off-resonance and eddy currents weigh more here than on a grid

    def __init__(self, block: Prepared, options: OperatorOptions) -> None:
        operator, samples = _operator(block), block.planes[0]
        operator.real, operator.cg_steps = options.real, options.cg_steps
        operator.lanczos_steps = options.lanczos_steps
        if block.models:
            coils.require_maps(block)
            operator = operator.with_maps(coils.virtual_maps(block).squeeze(1))
            operator.live_coils = coils.live_coils(block)
        samples = mix_coils(coils.mixing_of(block), samples) if block.models else samples[:, 0]
        super().__init__(block, samples, operator, Placement(block), pooled_share=_pooled_share(block))
        self.keeps_samples = options.one_coil_keeps_samples
        self.register_buffer("restoring", coils.restoring_of(block) if block.models else None)
        self.register_buffer("full_images", None if block.has_gaps.any() else _combined(block, fits=True))

    def _with_samples(self, planes: Tensor) -> Tensor:
        """Gridding what the solution leaves unexplained stands in for putting the samples back."""
        operator = self.plane_operator
        assert isinstance(operator, NonCartesian)
        if self.full_images is not None:
            return self.full_images
        samples = self.as_planes(self.samples)
        if operator.maps is None or self.restoring is None:
            residual = operator.adjoint(samples * operator.weights.sqrt() - operator(planes))
            return self._own_image(planes + _RESIDUAL_SHARE * self.keeps_samples * residual)
        views = coil_views(operator.maps, planes)
        residual = operator.grid(samples * operator.weights.sqrt()[:, None] - operator.transform(views))
        views = mix_coils(self.restoring, views + _RESIDUAL_SHARE * residual)
        return coils.with_phase_of(planes, coil_power(views))

    def _own_image(self, planes: Tensor) -> Tensor:
        if self.restoring is None:
            return super()._own_image(planes)
        return coils.own_image(self.plane_operator.get_buffer("maps"), self.restoring, planes)


def trimmed(block: Prepared, spikes: Tensor) -> Prepared:
    return replace(block, mask=block.mask & ~spikes)


def can_take(block: Block, calibration: SliceCalibration) -> bool:
    return True


def calibrate(block: Prepared, *, with_maps: bool, lost_signal: float, real: bool) -> list[SliceCalibration]:
    kspace, points, mask = block.kspace, block.trajectory, block.mask
    if block.reference is not None:
        kspace, points, mask = block.reference, block.reference_trajectory, block.reference.ne(0).any(2)
    assert points is not None
    kspace, points, mask = pooled_shots(kspace, points, mask)
    delays = estimate_delays(kspace, points, mask)
    if not block.has_coils:
        return [SliceCalibration(None, each) for each in delays]
    operator = NonCartesian(delayed(points, delays), block.grid, mask=mask).with_density_weights()
    models = fit_non_cartesian_models(
        with_even_phase(kspace, operator.trajectory, mask),
        operator,
        block.noise_covariance,
        with_maps=with_maps,
        lost_signal=lost_signal,
    )
    return [SliceCalibration(*each) for each in zip(models, delays, strict=True)]


def corrected(block: Prepared) -> Prepared:
    delays = torch.stack([each.delays for each in block.calibrations if each.delays is not None])
    (kspace, mask), points = block.planes, delayed(_points(block), block.per_plane(delays))
    operator = NonCartesian(points, block.grid, mask=mask).with_density_weights()
    return replace(
        block,
        kspace=with_even_phase(kspace, points, mask).view_as(block.kspace),
        trajectory=points.unflatten(0, block.unit.shape),
        weights=operator.weights.view_as(block.mask),
        share=_covered_share(operator).view_as(block.unit),
    )


def encode(block: Prepared, options: OperatorOptions) -> Encoding:
    return NonCartesianEncoding(block, options)


def direct_images(block: Prepared, *, fits: bool) -> Tensor:
    return Placement(block)(_combined(block, fits=fits))


def operator_kinds(block: Prepared) -> list[Hashable]:
    return list(block.has_gaps.tolist())


def suits_joint_solve(block: Prepared) -> Tensor:
    """Frames with few shots of their own always do, and cannot be compared under their streaks."""
    (kspace, mask), points = block.planes, _points(block)
    inside = mask & (points.abs().amax(-1) < PREVIEW_SIDE / 2)
    small = NonCartesian(points, (PREVIEW_SIDE, PREVIEW_SIDE), mask=inside).with_density_weights()
    previews = small.grid(kspace * small.weights.sqrt()[:, None]).unflatten(0, (len(block), -1))
    has_new_samples = _changes_of_trajectory(block) > 0
    is_streaked = _covered_share(small).view(len(block), -1).mean(1) < _CLEAR_PREVIEW
    return (is_streaked & has_new_samples) | frames_help(previews, has_new_samples)


def distances(block: Block) -> Tensor:
    points = _points(block)
    return (2 * points / points.new_tensor(block.grid)).norm(dim=-1)[:, None]


def is_complete(block: Block) -> bool:
    return bool((_covered_share(_nominal_operator(block)) == 1).all())


def solved_grid(block: Block) -> tuple[int, int]:
    return block.grid


def steps(block: Prepared, *, is_solved: bool) -> tuple[str, ...]:
    weighing = "compensate for the sampling density"
    if is_solved:
        return weighing, *coils.coil_steps(block, "fit maps and image together")
    return weighing, "fit each coil's image by least squares"


def describe(block: Block) -> dict[str, str]:
    share = _covered_share(_nominal_operator(block))[0]
    delays = block.calibrations[0].delays if block.calibrations else None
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


def _operator(block: Prepared) -> NonCartesian:
    """Without maps, for corrected blocks."""
    assert block.weights is not None
    operator = NonCartesian(_points(block), block.grid)
    operator.weights, operator.is_weighted = block.weights.flatten(0, 1), True
    return operator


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


def _combined(block: Prepared, *, fits: bool) -> Tensor:
    images = _least_squares(block.planes[0], _operator(block), _LEAST_SQUARES_STEPS * fits)
    return coils.combined(images, block) if block.models else images[:, 0]


def _pooled_share(block: Prepared) -> Tensor | None:
    """As if frames with different trajectories had no sample in common."""
    if block.frames == 1:
        return None
    changes = _changes_of_trajectory(block)
    return block.per_plane((block.shares.mean(1) * (1 + changes)).clamp(max=1))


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

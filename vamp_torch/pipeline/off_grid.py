"""Encodings of planes that have a trajectory."""

from functools import partial

import torch
from torch import Tensor

from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.calibration.delays import delayed, estimate_delays, with_even_phase
from vamp_torch.calibration.off_grid import fit_off_grid_models
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import radius
from vamp_torch.operators.krylov import conjugate_gradients
from vamp_torch.operators.multi_coil import coil_views
from vamp_torch.pipeline.encoding import Encoding, coil_steps, combined, virtual_maps, with_phase_of
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.presets import Preset

_MODEL_ERROR = 0.1  # off-resonance and eddy currents weigh more here than on a grid
_FULL_SHARE = 0.98
_RESIDUAL_SHARE = 0.7  # density weights pass a lone sample 1.4 times over
_LEAST_SQUARES_STEPS, _RIDGE = 8, 1e-4


def fit_slices(planes: PlaneBatch, *, has_coils: bool, with_maps: bool, lost_signal: float) -> None:
    """Leave each plane's delays and coil model with its slice."""
    kspace, points, mask = planes.kspace, planes.trajectory, planes.mask
    if planes.reference is not None:
        kspace, points, mask = planes.reference, planes.reference_trajectory, planes.reference.ne(0).any(1)
    assert points is not None and planes.matrix is not None
    delays = estimate_delays(kspace, points, mask)
    for each, its_delays in zip(planes.slices, delays, strict=True):
        each.delays = its_delays
    if has_coils:
        sampling = NonCartesian(delayed(points, delays), planes.matrix, mask=mask).with_density_weights()
        kspace = with_even_phase(kspace, sampling.trajectory, mask)
        models = fit_off_grid_models(
            kspace, sampling, planes.noise_covariance, with_maps=with_maps, lost_signal=lost_signal
        )
        for each, model in zip(planes.slices, models, strict=True):
            each.model = model


def sampling_of(planes: PlaneBatch, *, real: bool, preset: Preset) -> NonCartesian:
    """The operator without maps, along the corrected trajectory."""
    assert planes.trajectory is not None and planes.matrix is not None
    points = delayed(
        planes.trajectory, torch.stack([each.delays for each in planes.slices if each.delays is not None])
    )
    sampling = NonCartesian(points, planes.matrix, mask=planes.mask, real=real, cg_steps=preset.cg_steps)
    sampling.lanczos_steps = preset.lanczos_steps
    return sampling.with_density_weights()


def covered_share(sampling: NonCartesian) -> Tensor:
    """Of the disc that the trajectory reaches; 1 where it leaves no gap that would alias."""
    radii = sampling.sample_distances(sampling.weights) * (sampling.weights > 0)
    # Weights pile up at the rim, so the disc is taken a little smaller.
    reach = 0.9 * radii.amax((1, 2))
    covered = (sampling.weights * (radii < reach[:, None, None])).sum((1, 2))
    share = (covered / (torch.pi / 4 * sampling.matrix[0] * sampling.matrix[1] * reach.square())).nan_to_num(
        0
    )
    return torch.where(share > _FULL_SHARE, 1, share)


def off_grid_encoding(
    planes: PlaneBatch, models: list[CoilModel], sampling: NonCartesian, *, is_aliased: bool, fills_gaps: bool
) -> Encoding:
    share, steps = covered_share(sampling), ("weigh the samples by their density",)
    if not is_aliased:
        images = _least_squares(planes.kspace, sampling, _LEAST_SQUARES_STEPS * fills_gaps)
        image = combined(images, planes, models) if models else images[:, 0]
        fitting = "fit each coil's image by least squares" if fills_gaps else "grid them"
        return Encoding(
            planes.kspace[:, 0], sampling, lambda _: image, (*steps, fitting), share, is_direct=True
        )
    if not models:
        return Encoding(
            planes.kspace[:, 0], sampling, lambda image: image + 0j, steps, share, model_error=_MODEL_ERROR
        )
    mixing, restoring = (
        torch.stack([getattr(model, name) for model in models]) for name in ("mixing", "restoring")
    )
    kspace, operator = (
        mix_coils(mixing, planes.kspace),
        sampling.with_maps(virtual_maps(planes, models).squeeze(1)),
    )
    to_image, fitting = partial(_with_residual, kspace, operator, restoring), "fit maps and image together"
    return Encoding(
        kspace,
        operator,
        to_image,
        (*steps, *coil_steps(planes, mixing, fitting)),
        share,
        model_error=_MODEL_ERROR,
    )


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
    return with_phase_of(solution, coil_power(mix_coils(restoring, views + _RESIDUAL_SHARE * residual)))

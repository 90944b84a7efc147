"""The coil model of non-Cartesian scans. The centre may be aliased, so maps and image are fitted together."""

from dataclasses import replace

import torch
from torch import Tensor

from vamp_torch.batch import energy, safe_ratio, times
from vamp_torch.calibration.coarse import pack_maps, small_shift, with_coils
from vamp_torch.calibration.coil_model import CoilModel, compress, plain_models, whitening_and_noise
from vamp_torch.calibration.coils import leading_coils, mix_coils, unit_maps
from vamp_torch.calibration.jsense import Schedule, TrajectoryCentre, fit_images, fit_smooth_maps
from vamp_torch.calibration.levels import OuterSamples
from vamp_torch.calibration.phase import smooth_phase
from vamp_torch.operators import NonCartesian

_GRID, _MARGIN = 48, 2
_SCHEDULE = Schedule(rounds=12, steps=5, first_variance=0.3, least_variance=1e-4)
_AMPLE_SHOTS = 128
_CENTRE_WIDTH = 0.4  # cycles per field of view
_LEAST_GAIN, _LEAST_LIKENESS = 0.3, 0.8


def pooled_shots(kspace: Tensor, points: Tensor, measured: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shots of (batch, frames, coils, shots, samples) as those of one frame, with its points and mask.

    Each frame is scaled to the brightness and phase of the strongest. Those that are dim or unlike it are
    left out, and so are those past an ample number of shots, in order of their likeness.
    """
    frames = min(kspace.shape[1], -(-_AMPLE_SHOTS // kspace.shape[3]))
    if kspace.shape[1] == 1:
        return kspace[:, 0], points[:, 0], measured[:, 0]
    nearness = torch.exp(-points.square().sum(-1) / (2 * _CENTRE_WIDTH**2)) * measured
    centres = (kspace * nearness[:, :, None]).sum((3, 4))  # what the coils see of the middle of the image
    powers = centres.abs().square().sum(2)
    products = (centres @ centres.take_along_dim(powers.argmax(1)[:, None, None], 1).mH)[..., 0]
    gains, order = (
        products / powers.amax(1, keepdim=True),
        products.abs().argsort(dim=1, descending=True, stable=True)[:, :frames],
    )
    is_like = (gains.abs() > _LEAST_GAIN) & (
        products.abs().square() > _LEAST_LIKENESS * powers * powers.amax(1, keepdim=True)
    )
    is_like = is_like | ~is_like.any(1, keepdim=True)
    kspace = kspace * (is_like / torch.where(gains.abs() > _LEAST_GAIN, gains, 1))[..., None, None, None]
    chosen = torch.arange(len(kspace), device=kspace.device)[:, None], order.sort(1).values
    measured = (measured & is_like[..., None, None])[chosen]
    return kspace[chosen].transpose(1, 2).flatten(2, 3), points[chosen].flatten(1, 2), measured.flatten(1, 2)


@torch.no_grad()
def fit_non_cartesian_models(
    kspace: Tensor,
    sampling: NonCartesian,
    noise_covariance: Tensor | None,
    *,
    with_maps: bool,
    lost_signal: float,
) -> list[CoilModel]:
    """As `fit_coil_models`, for samples along the trajectory of `sampling`, which has density weights."""
    measured, distances = sampling.weights > 0, sampling.sample_distances(kspace[:, 0])
    outer = OuterSamples.of(kspace, measured[:, None], distances[:, None])
    whitening, noise = whitening_and_noise(outer, noise_covariance)
    white = mix_coils(whitening, kspace)
    shape = (min(sampling.matrix[0], _GRID), min(sampling.matrix[1], _GRID))
    inside = (sampling.trajectory.abs() <= kspace.real.new_tensor(shape) / 2 - _MARGIN).all(-1)
    weights = sampling.weights * inside
    tolerated = lost_signal * noise * sampling.weights.sum((1, 2))
    compression, needed = compress(white * weights.sqrt()[:, None], weights.sum((1, 2)), noise, tolerated)
    counts = needed.tolist()
    models = plain_models(whitening, compression, counts, sampling.matrix)
    if not with_maps:
        return models

    small = NonCartesian(sampling.trajectory, shape)
    small.weights = weights
    shifts = kspace.real.new_tensor(
        [small_shift(*sizes) for sizes in zip(sampling.matrix, shape, strict=True)]
    )
    ramp = torch.exp(2j * torch.pi * (small.trajectory * shifts).sum(-1)) * weights.sqrt()
    maps = _fit_maps(mix_coils(leading_coils(compression, needed, max(counts)), white) * ramp[:, None], small)
    return [
        replace(model, maps=with_coils(own, len(model.mixing)))
        for model, own in zip(models, maps, strict=True)
    ]


def _fit_maps(samples: Tensor, sampling: NonCartesian) -> Tensor:
    """One packed set, from maps that are flat."""
    pixels = samples.real.new_full((), sampling.matrix[0] * sampling.matrix[1])
    centre = TrajectoryCentre(times(safe_ratio(pixels, energy(samples)).sqrt(), samples), sampling)
    gridded = centre.images[:, 0]
    *_, (maps, variance) = fit_smooth_maps(
        centre, unit_maps(gridded.sum((2, 3), keepdim=True)).expand_as(gridded), _SCHEDULE
    )
    maps = unit_maps(maps)
    phase = smooth_phase(fit_images(centre, maps, variance, 2 * _SCHEDULE.steps))
    return pack_maps(maps, phase, torch.ones_like(phase))[:, None]

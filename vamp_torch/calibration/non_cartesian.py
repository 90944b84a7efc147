"""The coil model of non-Cartesian scans. The centre may be aliased, so maps and image are fitted together."""

from collections import defaultdict

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, per_item, safe_ratio, times
from vamp_torch.calibration.alignment import Alignment
from vamp_torch.calibration.coarse import pack_maps, small_shift
from vamp_torch.calibration.coil_model import CoilModel, coils_to_keep
from vamp_torch.calibration.coils import mix_coils, principal_coils, unit_maps, whitening_matrix
from vamp_torch.calibration.levels import OuterSamples
from vamp_torch.calibration.linalg import invert_positive, solve_positive
from vamp_torch.calibration.phase import smooth_phase
from vamp_torch.calibration.smooth import smooth_basis
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.krylov import conjugate_gradients

_GRID, _MARGIN = 48, 2
_ROUNDS, _STEPS_PER_ROUND = 12, 5
# Variances of what the model leaves unexplained, which hold the maps smooth while the image is still aliased.
_FIRST_VARIANCE, _LEAST_VARIANCE, _SHRINKING = 0.3, 1e-4, 0.4
_MOMENTUM = 0.7
_SPECTRAL_DECAY = 3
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
    whitening = whitening_matrix(
        outer.covariance() if noise_covariance is None else noise_covariance.to(kspace)
    )
    white, noise = mix_coils(whitening, kspace), outer.mixed(whitening).variance()
    shape = (min(sampling.matrix[0], _GRID), min(sampling.matrix[1], _GRID))
    inside = (sampling.trajectory.abs() <= kspace.real.new_tensor(shape) / 2 - _MARGIN).all(-1)
    weights = sampling.weights * inside
    compression, energies = principal_coils(white * weights.sqrt()[:, None])
    noise_edge = noise * (weights.sum((1, 2)).sqrt() + kspace.shape[1] ** 0.5).square()
    counts = coils_to_keep(
        energies - noise_edge[:, None], lost_signal * noise * sampling.weights.sum((1, 2))
    ).tolist()

    groups = defaultdict(list)
    for item, count in enumerate(counts if with_maps else []):
        groups[count].append(item)
    maps: dict[int, Tensor] = {}
    for count, items in groups.items():
        small = NonCartesian(sampling.trajectory[items], shape)
        small.weights = weights[items]
        shifts = kspace.real.new_tensor(
            [small_shift(*sizes) for sizes in zip(sampling.matrix, shape, strict=True)]
        )
        ramp = torch.exp(2j * torch.pi * (small.trajectory * shifts).sum(-1)) * small.weights.sqrt()
        samples = mix_coils(compression[items, :count], white[items]) * ramp[:, None]
        maps |= dict(zip(items, _fit_maps(samples, small), strict=True))
    mixing, restoring = compression @ whitening, invert_positive(whitening) @ compression.mH
    unmoved = Alignment(*torch.zeros(2, 2, dtype=torch.long, device=kspace.device))
    return [
        CoilModel(
            whitening[item],
            compression[item, :count],
            mixing[item, :count],
            restoring[item, :, :count],
            unmoved,
            maps.get(item),
            (0, 0),
            sampling.matrix,
        )
        for item, count in enumerate(counts)
    ]


def _fit_maps(samples: Tensor, sampling: NonCartesian) -> Tensor:
    """One packed set, by alternating least squares from maps that are flat."""
    pixels = sampling.matrix[0] * sampling.matrix[1]
    gridded = sampling.grid(
        times(safe_ratio(samples.real.new_tensor(pixels), energy(samples)).sqrt(), samples)
    )
    basis = smooth_basis(gridded).to(gridded)
    maps = unit_maps(gridded.sum((2, 3), keepdim=True)).expand_as(gridded)
    image, previous = torch.zeros_like(gridded[:, 0]), None
    variance = gridded.real.new_full((len(gridded),), _FIRST_VARIANCE)
    identity = torch.eye(len(basis), dtype=torch.float32, device=basis.device)
    for index in range(_ROUNDS):
        image = _solve(sampling.with_maps(maps.contiguous()), gridded, variance, image)
        design = basis * image[:, None]
        gram = sampling.convolve(design).flatten(2) @ design.flatten(2).mH
        targets = gridded.flatten(2) @ design.flatten(2).mH
        fitted = solve_positive(gram + per_item(variance, gram) * identity, targets.mH).mH
        misfit = (pixels - 2 * inner(fitted, targets) + inner(fitted @ gram, fitted)) / sampling.weights.sum(
            (1, 2)
        )
        maps = torch.tensordot(
            fitted if previous is None else fitted + _MOMENTUM * (fitted - previous), basis, 1
        )
        previous = fitted
        variance = _LEAST_VARIANCE + misfit.nan_to_num(0, 0, 0).clamp(
            min=_FIRST_VARIANCE * _SHRINKING ** (index + 1)
        )
    maps = unit_maps(torch.tensordot(fitted, basis, 1))
    phase = smooth_phase(_solve(sampling.with_maps(maps), gridded, variance, image))
    return pack_maps(maps, phase, torch.ones_like(phase))[:, None]


def _solve(operator: NonCartesian, gridded: Tensor, variance: Tensor, guess: Tensor) -> Tensor:
    """The most probable image under a falling power spectrum."""
    rows, columns = (
        torch.fft.fftfreq(size, 1 / size, dtype=torch.float32, device=guess.device)
        for size in operator.matrix
    )
    spectrum = (1 + rows[:, None].square() + columns.square()) ** (-_SPECTRAL_DECAY / 2)
    penalty = per_item(variance, guess) / gridded.shape[1] * spectrum.mean() / spectrum
    gain = (1 + penalty).rsqrt()

    def matrix(unknowns: Tensor) -> Tensor:
        return gain * (
            torch.fft.fft2(operator.normal(torch.fft.ifft2(gain * unknowns))) + penalty * gain * unknowns
        )

    assert operator.maps is not None
    start = torch.fft.fft2(guess) / gain
    residual = gain * torch.fft.fft2((operator.maps.conj() * gridded).sum(1)) - matrix(start)
    return torch.fft.ifft2(
        gain * conjugate_gradients(matrix, start, residual, steps=_STEPS_PER_ROUND, tolerance=1e-6)
    )

"""Predicting how far each magnitude lies from what a fully sampled scan would have given."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor

from vamp_torch.batch import energy, per_item, random_signs, safe_ratio, times
from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.denoisers.error_network import ErrorNetwork
from vamp_torch.denoisers.loading import shipped_path
from vamp_torch.errors import ScanWarning
from vamp_torch.operators.fft import radius
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.settings import Settings
from vamp_torch.solvers import Problem

NOT_CALIBRATED = (
    "The error map is calibrated only for the quality and fast presets with their own solver, options "
    "and denoiser. Here it shows where errors lie, but its scale may be off."
)
WITHOUT_NOISE_REDUCTION = (
    "The error map does not apply to an image with noise reduction. It is that of the image without."
)
SECOND_SOLVE = slice(1, 4)  # the features that come from it
SHARED_FEATURES = 27  # the first ones, which planes and the frames of a series both have
_UNIT = 1e-4  # of squared errors, for an image that peaks near 1
FEATURE_FLOOR = 1e-4  # in that unit
_DENSITY_BLUR = 3  # samples
_BAND_EDGES = (0.2, 0.5)  # where the middle and the outer band of k-space begin
_DRAW_WEIGHT = 0.02  # of the prior, in the linear stage that shows what the coils cannot resolve


class ErrorPredictor:
    """Single planes and the frames of a series each have a network of their own."""

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.networks = {is_series: _shipped(is_series, device) for is_series in (False, True)}
        kinds = (False, True) if settings.joins_frames else (False,)
        self.is_calibrated = all(
            method_of(settings, each) in self.networks[each].calibrated_for for each in kinds
        )
        if not self.is_calibrated:
            warnings.warn(NOT_CALIBRATED, ScanWarning, stacklevel=2)
        if settings.noise_reduction:
            warnings.warn(WITHOUT_NOISE_REDUCTION, ScanWarning, stacklevel=2)

    def __call__(
        self, encoding: Encoding, problem: Problem, solution: Tensor, image: Tensor, second: Tensor
    ) -> Tensor:
        """The root mean square error of `image`, in the solver's frame and units. Items are planes.

        `second` is the solution of the mirrored problem. Where the two differ, the prior had to guess.
        """
        has_error = (encoding.share < 1) & (energy(problem.y) > 0)
        features = find_features(encoding, problem, solution, image, second)
        variance = _UNIT * self.networks[encoding.frames > 1](features).clamp(max=10).exp()
        return torch.where(per_item(has_error, variance), times(_scale(image), variance.sqrt()), 0)


def method_of(settings: Settings, is_series: bool = False) -> dict[str, Any]:
    return {
        name: value
        for name, value in settings.record().items()
        if name.startswith(("solver", "denoiser", "options", "series"))
        and (is_series or "series" not in name)
    }


@functools.lru_cache(maxsize=4)
def _shipped(is_series: bool, device: torch.device) -> ErrorNetwork:
    return ErrorNetwork.load(shipped_path("series-error" if is_series else "error")).to(device)


def find_features(
    encoding: Encoding, problem: Problem, solution: Tensor, image: Tensor, second: Tensor
) -> Tensor:
    """(planes, features, H, W): the logs of local or global powers, relative to the image's scale."""
    operator, x, unit = problem.operator, solution, _UNIT * _scale(image).square()
    passed = times(1 / problem.gain, operator.normal(x))
    transfer = _transfer(problem, x)
    density = _blurred(transfer, _DENSITY_BLUR).clamp(0, 1)
    # Measured detail, scaled up by the share of its neighbourhood in k-space that is missing.
    weighting = transfer * safe_ratio(1 - density, density + 0.02).clamp(min=0).sqrt()
    missing = torch.fft.ifft2(torch.fft.fft2(x) * (weighting if x.ndim == 3 else weighting[:, None]))
    # How much of the missing detail the solver filled in tells how well the prior suits this image.
    filled = x - passed
    (missing_middle, missing_outer), (filled_middle, filled_outer) = map(_band_powers, (missing, filled))
    bands = (missing_middle, filled_middle, missing_outer, filled_outer)
    signs = problem.without_padding(random_signs(1, x)[0])
    unresolved = (
        operator.linear_stage(draw, _DRAW_WEIGHT * problem.gain, torch.zeros_like(x))
        for draw in (signs * missing.abs(), signs.expand_as(x))
    )
    aliasing, amplification = map(_power, unresolved)
    magnitudes = image.abs()
    detail = magnitudes - _blurred(magnitudes, 1.5)
    noise = 1 / (problem.gamma_w * problem.gain)
    misfit = safe_ratio(problem.misfit(x), problem.samples * problem.gain)
    missing_power, filled_power = _power(missing), _power(filled)
    doubt = (magnitudes - encoding.images_of(second, 0)[0].abs()).square()
    powers = [
        0.1 * _blurred(aliasing, 3) + per_item(noise / 2, magnitudes),
        _blurred(doubt, 1),
        _blurred(doubt, 4),
        doubt.mean((1, 2), keepdim=True),
        magnitudes.square(),
        _blurred(detail.square(), 1),
        _blurred(filled_power, 1.5),
        _blurred(missing_power, 1),
        _blurred(missing_power, 5),
        _blurred(_power(problem.zero_filled - passed), 2),
        _blurred(missing_outer, 3),
        _blurred(filled_outer, 3),
        *(per_item(level, magnitudes) for level in (noise, misfit)),
        *(each.mean((1, 2), keepdim=True) for each in (missing_power, filled_power, *bands)),
    ]
    others = [
        _blurred(amplification, 5).clamp(min=1e-3).log(),
        2 * (detail * per_item(unit.rsqrt(), detail)).asinh(),
        2 * per_item(encoding.share.clamp(min=0.01).log(), magnitudes),
        8 * (density < 0.03).float().mean((1, 2), keepdim=True),
        per_item(_full_centre(transfer), magnitudes) / 6,
        per_item(encoding.coil_counts.log(), magnitudes),
        magnitudes.new_full((), 2.0 * x.is_complex()),
    ]
    features = [_logged(power, unit) for power in powers] + others
    if encoding.frames > 1:
        features += _series_features(encoding, x, transfer, missing_power, unit)
    else:
        signal_gain, noise_gain = _coil_gains(encoding, magnitudes)
        skipped_noise = times(noise * (1 - encoding.share) / 2, noise_gain)
        features += [_logged(each, unit) for each in (*_unexplained(encoding, x, magnitudes), skipped_noise)]
        features += [4 * signal_gain.log(), 4 * noise_gain.log()]
    return torch.stack([feature.expand_as(magnitudes) for feature in features], 1).nan_to_num(0)


def _coil_gains(encoding: Encoding, magnitudes: Tensor) -> tuple[Tensor, Tensor]:
    """How the power of the solver's image, and that of whitened noise, show in the root sum of squares."""
    if (restoring := getattr(encoding, "restoring", None)) is None:
        return torch.ones_like(magnitudes), torch.ones_like(magnitudes)
    maps = encoding.plane_operator.get_buffer("maps")
    views = mix_coils(restoring, maps if maps.ndim == 4 else maps[:, 0])
    signal, noise = coil_power(views), coil_power(mix_coils(restoring.mH, views))
    return torch.where(signal > 0, signal, 1), torch.where(signal > 0, noise / signal, 1)


def _unexplained(encoding: Encoding, x: Tensor, magnitudes: Tensor) -> list[Tensor]:
    """The skipped samples hold as much noise, flow and ghosts as the measured ones, and the image lacks it.

    Last comes the square of what that would add to a root sum of squares.
    """
    if (power := encoding.unexplained_power(x)) is None:
        power = torch.zeros_like(magnitudes)
    lacking = times(1 / encoding.share.clamp(min=0.01) - 1, power)
    near, wide = (_blurred(lacking, width).clamp(min=0) for width in (1.5, 6))
    return [near, wide, ((magnitudes.square() + wide).sqrt() - magnitudes).square()]


def _series_features(
    encoding: Encoding, x: Tensor, transfer: Tensor, missing: Tensor, unit: Tensor
) -> list[Tensor]:
    """Other frames make up for what a frame lacks, where they have it and as far as the image stays still."""
    assert encoding.pooled_share is not None
    series, passed = x.unflatten(0, (-1, encoding.frames)), transfer.unflatten(0, (-1, encoding.frames))
    neighbours = torch.cat([series[:, 1:2], (series[:, :-2] + series[:, 2:]) / 2, series[:, -2:-1]], 1)
    bends, changes = (
        _power((series - each).flatten(0, 1)) for each in (neighbours, series.mean(1, keepdim=True))
    )
    unseen = (1 - passed.sum(1, keepdim=True)).clamp(min=0).expand_as(passed).flatten(0, 1)
    invented = _power(torch.fft.ifft2(torch.fft.fft2(x) * (unseen if x.ndim == 3 else unseen[:, None])))
    usual = (
        _blurred(missing, 2).unflatten(0, (-1, encoding.frames)).mean(1).repeat_interleave(encoding.frames, 0)
    )
    powers = [_blurred(bends, 1), _blurred(changes, 1.5), _blurred(invented, 1.5), usual]
    powers += [each.mean((1, 2), keepdim=True) for each in (bends, invented)]
    gain = (encoding.pooled_share / encoding.share.clamp(min=0.01)).clamp(min=1).log()
    return [
        *(_logged(power, unit) for power in powers),
        2 * per_item(gain, bends),
        bends.new_full((), encoding.frames).log(),
    ]


def _logged(power: Tensor, unit: Tensor) -> Tensor:
    return (times(1 / unit, power).clamp(min=0) + FEATURE_FLOOR).log()


def in_networks_units(error: Tensor, image: Tensor) -> Tensor:
    """Squared errors as the network predicts their log."""
    return times(1 / (_UNIT * _scale(image).square()), error.square())


def _scale(image: Tensor) -> Tensor:
    peak = image.abs().flatten(1).amax(1)
    return torch.where(peak > 0, peak, 1)


def _power(images: Tensor) -> Tensor:
    power = images.abs().square()
    return power if power.ndim == 3 else power.sum(1)


def _band_powers(images: Tensor) -> list[Tensor]:
    distances = torch.fft.ifftshift(radius((images.shape[-2], images.shape[-1]), images.device))
    beyond_inner, outer = (distances >= edge for edge in _BAND_EDGES)
    spectrum = torch.fft.fft2(images)
    return [_power(torch.fft.ifft2(spectrum * band)) for band in (beyond_inner & ~outer, outer)]


def _transfer(problem: Problem, like: Tensor) -> Tensor:
    """The share of each frequency that A^H A passes in the middle of the image, in the FFT's order."""
    point = torch.zeros_like(like)
    (point if like.ndim == 3 else point[:, 0])[:, like.shape[-2] // 2, like.shape[-1] // 2] = 1
    response = times(1 / problem.gain, problem.operator.normal(point))
    response = response if like.ndim == 3 else response[:, 0]
    return torch.fft.fft2(torch.fft.ifftshift(response, (1, 2))).real.clamp(0, 1)


def _full_centre(transfer: Tensor) -> Tensor:
    """How many of the central 24 lines are sampled, which tells how good estimated maps are."""
    profiles = (transfer[:, :, 0], transfer[:, 0])
    return torch.stack([torch.cat([each[:, :12], each[:, -12:]], 1).sum(1) for each in profiles]).amin(0)


def _blurred(values: Tensor, width: float) -> Tensor:
    rows = torch.fft.fftfreq(values.shape[1], dtype=torch.float32, device=values.device)
    columns = torch.fft.rfftfreq(values.shape[2], dtype=torch.float32, device=values.device)
    window = torch.exp(-2 * (torch.pi * width) ** 2 * (rows[:, None].square() + columns.square()))
    return torch.fft.irfft2(torch.fft.rfft2(values) * window, values.shape[1:])

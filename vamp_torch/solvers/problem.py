"""A batch of inverse problems y = A x + w, in the form that a solver's step uses."""

import copy
from typing import Self

import torch
from torch import Tensor

from vamp_torch.batch import energy, random_signs, repeated, safe_ratio, times
from vamp_torch.calibration.levels import (
    OUTER_SHARE,
    estimate_missing_peak,
    estimate_noise_variance,
    estimate_scale,
    estimate_series_noise,
    outermost,
)
from vamp_torch.denoisers.divergence import Denoiser, checked, denoise_with_divergence
from vamp_torch.denoisers.hints import takes_frames
from vamp_torch.denoisers.loading import calling
from vamp_torch.devices import on_device
from vamp_torch.errors import InputError
from vamp_torch.operators.base import Operator, Spectrum
from vamp_torch.operators.cartesian import CartesianOperator
from vamp_torch.operators.series import Series

Level = Tensor | float | None

_ALPHA_MARGIN = 1e-5
_GAMMA_LIMIT = 1e11
_FAINT, _LEAST_GAIN = 0.5, 0.03  # the first is of the brightest frame's peak
# Noiseless data would make gamma_w infinite. This floor, relative to the scale, lies 100 dB down.
_LEAST_VARIANCE = 1e-10


def clamp_alpha(alpha: Tensor) -> Tensor:
    return alpha.clamp(_ALPHA_MARGIN, 1 - _ALPHA_MARGIN)


def as_planes(images: Tensor) -> Tensor:
    """(batch, H, W) as it is, and sets or frames as a longer batch."""
    return images.flatten(0, -3)


def _by_set(series: Tensor) -> Tensor:
    """(batch, frames, H, W) as it is, and each set of (batch, frames, sets, H, W) as a series of its own."""
    return series if series.ndim == 4 else series.transpose(1, 2).flatten(0, 1)


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    mean = safe_ratio((values * chosen).flatten(1).sum(1), chosen.flatten(1).sum(1))
    return torch.where(mean > 0, mean, 1)


class Problem:
    """A batch of inverse problems `y = A x + w`, as a solver's `start` and `step` see them.

    Everything is in the units of the data, and only a denoiser sees images divided by `scale`. A gamma is a
    precision of shape (batch,): `1 / gamma` is the variance of a complex pixel, so each real part has
    `sigma^2 = 1 / (2 gamma)`.

    Args:
        kspace: The measurements, in the shape that `operator` returns.
        operator: The forward model `A`.
        noise_variance: The variance of one complex sample, or twice that of a real one. Give one value, or
            one for each item. The default is an estimate from the outermost samples.
        scale: The image value that a denoiser sees as 1, as one value or one for each item. By default the
            zero-filled image peaks at 0.6 times the scale.
        probabilities: The (H, W) or (batch, H, W) probabilities that the mask was drawn with, for `VDAMP`.

    Attributes:
        y: The measurements, times the square root of any density compensation.
        operator: The forward model, with the same compensation.
        backprojection: `A^H y`.
        gain: The factor by which `A^H A` brightens each image.
        zero_filled: `A^H y / gain`, which is about as bright as the true image.
        first_guess: The zero-filled image or, for a `Series`, the image that its frames share.
        scale: The scale of each item.
        gamma_w: The precision of the measurement noise.
        samples: The number of complex measurements in each item. A real one counts as half.
        pixels: The number of pixels in an item, or in each if a `MultiCoil` has `live_sets`.
        unknowns: The same in complex numbers, of which a real pixel is half.

    Raises:
        InputError: If the arguments do not fit each other, or the noise variance cannot be estimated.
    """

    def __init__(
        self,
        kspace: Tensor,
        operator: Operator,
        *,
        noise_variance: Level = None,
        scale: Level = None,
        probabilities: Tensor | None = None,
    ) -> None:
        if not isinstance(kspace, Tensor) or not isinstance(operator, Operator):
            raise InputError(
                "A solver takes a tensor and an `Operator`. For NumPy arrays, call `vamp_torch.reconstruct`."
            )
        kspace = kspace.to(torch.promote_types(kspace.dtype, torch.float32))  # half types lack FFTs and range
        self.probabilities = probabilities
        kspace = operator.as_samples(kspace)
        self.operator, weights = on_device(operator, kspace.device).density_weighted(kspace)
        measured, distances = self.operator.measured(kspace), self.operator.sample_distances(kspace)
        self.y = torch.where(measured, kspace if weights is None else kspace * weights.sqrt(), 0)
        self.backprojection = self.operator.adjoint(self.y)
        self.gain = self.operator.normal_gain(self.backprojection)
        self.zero_filled = times(1 / self.gain, self.backprojection)  # about as bright as the image
        guess = self.operator.first_guess(self.y, self.backprojection)
        self.first_guess = self.zero_filled if guess is None else guess
        self._is_series = self.operator.has_frames and self.backprojection.ndim > 3
        self.scale_is_estimated = scale is None
        self.scale = self._estimate_scale() if scale is None else self._per_item(scale)
        self._frame_gains = self._estimate_frame_gains() if isinstance(self.operator, Series) else None
        # Weighted samples are taken to be as noisy as the outer ones, and the crowded ones count for less.
        usual = 1 if weights is None else _mean(weights, outermost(measured, OUTER_SHARE, distances))
        count = (measured if weights is None else measured * weights).flatten(1).sum(1).to(
            self.y.real
        ) / usual
        # Both counts are in complex numbers, of which a real one is half.
        self.samples = count.to(self.y.real.dtype) / (1 if self.y.is_complex() else 2)
        self._live_sets: Tensor | None = getattr(self.operator, "live_sets", None)
        self.pixels: Tensor | int = self.backprojection[0].numel()
        if self._live_sets is not None:
            self.pixels = self._live_sets.sum(1) * self.backprojection[0, 0].numel()
        self.unknowns = self.pixels / (1 if self.backprojection.is_complex() else 2)
        self.noise_is_estimated = noise_variance is None
        if noise_variance is not None:
            variance = self._per_item(noise_variance) * usual
        elif distances is not None:
            estimate = estimate_series_noise if self.operator.has_frames else estimate_noise_variance
            variance = estimate(self.y, measured, distances)
        else:
            raise InputError(
                "The noise can be estimated only with a built-in MRI operator. Give noise_variance."
            )
        self.noise_variance, self.gamma_w = variance / usual, self._precision(variance)
        self._spectrum: Spectrum | None = None
        self._mean_eigenvalue: Tensor | None = None
        self._aliasing_sigma: Tensor | None = None
        self._is_mirrored = False
        self._probes: dict[int, Tensor] = {}

    @property
    def spectrum(self) -> Spectrum:
        """The spectrum of `A^H A`. It is made on first use, or by `Solver.prepare` if the steps need it."""
        if self._spectrum is None:
            self._spectrum = self.operator.spectrum(self.backprojection)
        return self._spectrum

    @property
    def mean_eigenvalue(self) -> Tensor:
        """`|A|_F^2 / N`, which is also made on first use."""
        if self._mean_eigenvalue is None:
            self._mean_eigenvalue = self.operator.mean_eigenvalue(self.backprojection)
        return self._mean_eigenvalue

    @property
    def aliasing_sigma(self) -> Tensor:
        """The level of the aliasing where its spectrum peaks, relative to the scale. It is 0 off a grid."""
        if self._aliasing_sigma is None:
            variance = torch.zeros_like(self.scale)
            if isinstance(self.operator, CartesianOperator):
                variance = estimate_missing_peak(self.y, self.operator.measured(self.y)) / self.gain
            self._aliasing_sigma = (variance / 2).sqrt() / self.scale.detach()
        return self._aliasing_sigma

    def probes(self, count: int) -> Tensor:
        """`count` images of fixed random signs, which all items share."""
        if count not in self._probes:
            like = self.backprojection  # a series gets other signs in each frame
            self._probes[count] = random_signs(count, _by_set(like) if self._is_series else as_planes(like))
        return self._probes[count]

    def gamma_of(self, sigma: float | Tensor) -> Tensor:
        """The precision of noise whose deviation per real part is `sigma` times the scale."""
        return 0.5 / sigma**2 * self.scale**-2

    def clamp_gamma(self, gamma: Tensor) -> Tensor:
        """`gamma`, kept within the range that single precision can compute with."""
        unit_variance = self.scale.square()
        return (gamma * unit_variance).clamp(1 / _GAMMA_LIMIT, _GAMMA_LIMIT) / unit_variance

    def g(self, r: Tensor, gamma: Tensor, gamma_w: Tensor, last_correction: Tensor) -> Tensor:
        """The linear stage, `argmin gamma_w |y - A x|^2 + gamma |x - r|^2`.

        Args:
            r: The images that the solution is drawn towards.
            gamma: Their precision.
            gamma_w: The precision of the measurement noise.
            last_correction: `g(r) - r` of the previous iteration, or zeros. Conjugate gradients start from
                `r` plus this, which adds nothing in the null space of `A`.

        Returns:
            The images `x`, in the shape of `r`.
        """
        weight = gamma / gamma_w
        if self._frame_gains is not None:
            weight = (weight[:, None] / self._frame_gains.flatten(1).square()).flatten()
        return self.operator.linear_stage(r, weight, self.backprojection, r + last_correction)

    def alpha2(self, gamma: Tensor, gamma_w: Tensor) -> Tensor:
        """The divergence of `g`, which is its mean derivative with respect to `r`."""
        return clamp_alpha(self.spectrum.mean_derivative(gamma / gamma_w))

    def f(self, denoiser: Denoiser, r: Tensor, gamma: Tensor) -> Tensor:
        """The denoising stage: `denoiser` applied to images `r`, whose noise has the precision `gamma`."""
        with calling(denoiser):
            x = checked(denoiser, *self._normalise(denoiser, r, gamma))
        return self._restore(x, r)

    def f_with_divergence(
        self, denoiser: Denoiser, r: Tensor, gamma: Tensor, probes: int
    ) -> tuple[Tensor, Tensor]:
        """The result of `f`, and its divergence as (batch,), estimated with that many random `probes`."""
        (noisy, sigma), signs = self._normalise(denoiser, r, gamma), self.probes(probes)
        with calling(denoiser):
            x, alpha = denoise_with_divergence(
                denoiser, noisy, sigma, signs[:, :, 0] if signs.ndim > noisy.ndim + 1 else signs
            )
        return self._restore(x, r), clamp_alpha(self._over_sets(alpha))

    def mirrored(self) -> Self:
        """The same problem, whose denoiser sees each image mirrored and shifted by a pixel."""
        other = copy.copy(self)
        other._is_mirrored = True
        return other

    def as_denoiser_sees(self, images: Tensor) -> Tensor:
        """`images` over the scale, mirrored if the problem is. Faint frames of a series are brightened."""
        images = times(self.scale.reciprocal(), images)
        images = images if self._frame_gains is None else images / self._frame_gains
        return images.flip(-1).roll((1, 1), (-2, -1)) if self._is_mirrored else images

    def arrange_for(self, denoiser: Denoiser, images: Tensor) -> Tensor:
        """(planes, H, W), or (series, frames, H, W) for a denoiser that takes the frames together."""
        return _by_set(images) if self._is_series and takes_frames(denoiser) else as_planes(images)

    def without_padding(self, images: Tensor) -> Tensor:
        """`images` with zeros in the sets that only pad an item."""
        return images if self._live_sets is None else torch.where(self._live_sets[..., None, None], images, 0)

    def misfit(self, x: Tensor) -> Tensor:
        """`|y - A x|^2` of each item."""
        return energy(self.y - self.operator(x))

    def learn_gamma_w(self, x2: Tensor, gamma2: Tensor, gamma_w: Tensor) -> Tensor:
        """One expectation-maximisation step for the noise precision, after a linear stage."""
        fitted = self.unknowns * (1 - self.alpha2(gamma2, gamma_w))
        return self._precision(safe_ratio(self.misfit(x2) + fitted / gamma_w, self.samples))

    def _estimate_scale(self) -> Tensor:
        """Interleaved frames are dim when zero-filled, and the brightest frame is dim in a shared image."""
        if self.first_guess is self.zero_filled:
            return estimate_scale(self.zero_filled)
        return estimate_scale(self.zero_filled.abs().maximum(self.first_guess.abs()))

    def _estimate_frame_gains(self) -> Tensor:
        """Up to 1. A faint frame is solved for in smaller units, or the denoiser would take it for noise."""
        peaks = self.zero_filled.detach().abs().maximum(self.first_guess.detach().abs()).flatten(2).amax(2)
        gains = safe_ratio(peaks, _FAINT * peaks.amax(1, keepdim=True)).clamp(_LEAST_GAIN, 1)
        return gains.view(*gains.shape, *(1,) * (self.zero_filled.ndim - 2))

    def _normalise(self, denoiser: Denoiser, r: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        noisy = self.arrange_for(denoiser, self.as_denoiser_sees(r))
        return noisy, repeated((2 * gamma).rsqrt() / self.scale, len(noisy))

    def _restore(self, denoised: Tensor, like: Tensor) -> Tensor:
        if denoised.ndim == 4:
            denoised = denoised.unflatten(0, (len(like), -1)).transpose(1, 2)
        if self._is_mirrored:
            denoised = denoised.roll((-1, -1), (-2, -1)).flip(-1)
        denoised = self.without_padding(times(self.scale, denoised.reshape(like.shape)))
        return denoised if self._frame_gains is None else denoised * self._frame_gains

    def _over_sets(self, values: Tensor) -> Tensor:
        values = values.view(len(self.y), -1)
        if self._live_sets is None:
            return values.mean(1)
        return torch.where(self._live_sets, values, 0).sum(1) / self._live_sets.sum(1)

    def _precision(self, variance: Tensor) -> Tensor:
        return 1 / torch.maximum(variance, _LEAST_VARIANCE * self.gain * self.scale.square())

    def _per_item(self, level: Tensor | float) -> Tensor:
        values = torch.as_tensor(level, dtype=self.y.real.dtype, device=self.y.device).flatten()
        if len(values) not in (1, len(self.y)):
            raise InputError(
                f"There are {len(values)} noise variances or scales for a batch of {len(self.y)}. "
                "Give one value, or one per item."
            )
        return values.expand(len(self.y))

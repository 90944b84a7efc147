"""Variable-density AMP (Millard, Hess, Mailhe and Tanner, arXiv:2003.02701)."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, fft

from vamp_torch.batch import energy, inner, per_item, safe_ratio
from vamp_torch.calibration.density import estimate_probabilities
from vamp_torch.denoisers.wavelets import Wavelets, soft_threshold, soft_threshold_slope, sure_threshold
from vamp_torch.errors import DivergenceWarning, InputError
from vamp_torch.operators import SingleCoil
from vamp_torch.operators.arguments import hold
from vamp_torch.operators.fft import mirror
from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.problem import Problem

_PLANE = (-2, -1)
# At a threshold of zero, w_hat - alpha r vanishes and the subband is lost. In units of sqrt(tau):
_LEAST_THRESHOLD = 0.1


class _Sampling(NamedTuple):
    """What stays fixed through a solve, as k-space planes in the FFT's order."""

    mask: Tensor
    y: Tensor
    compensation: Tensor  # M / p
    noise_variance: Tensor
    spectra: Tensor  # (subbands, H, W)


@dataclass(frozen=True, kw_only=True)
class VDAMPState(State):
    """`r` and `w` are wavelet coefficients. `tau`, (batch, subbands), predicts the mean of |r - truth|^2."""

    r: Tensor
    tau: Tensor
    w: Tensor
    sampling: _Sampling


class VDAMP(Solver[VDAMPState]):
    """Variable-density AMP (Millard et al., arXiv:2003.02701), for one coil and a random point mask.

    It takes density-compensated gradient steps, predicts the error in each wavelet subband, and chooses that
    subband's soft threshold by SURE. The columns of `state.tau` hold those errors, in the order of
    `solver.wavelets.subbands(state.r)`.

    Args:
        probabilities: The probability with which each sample was drawn, as centred (H, W) or (batch, H, W).
            The default is an estimate from the mask.
        iterations: The number of iterations.
        wavelet: The name of an orthogonal wavelet in PyWavelets, such as "haar" or "db2".
        levels: The number of wavelet scales.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range. In a solve, if the operator is not a `SingleCoil` or the
            probabilities do not fit its mask.
    """

    probabilities: Tensor | None

    def __init__(
        self,
        *,
        probabilities: Tensor | None = None,
        iterations: int = 30,
        wavelet: str = "haar",
        levels: int = 4,
        tolerance: float = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        hold(self, "probabilities", None if probabilities is None else torch.as_tensor(probabilities))
        self.wavelets = Wavelets(wavelet, levels)

    def start(self, problem: Problem) -> VDAMPState:
        operator, zero = problem.operator, torch.zeros_like(problem.backprojection)
        if not isinstance(operator, SingleCoil):
            raise InputError(
                f"VD-AMP needs k-space from a single coil, and this operator is {type(operator).__name__}. "
                "Use dd-vamp++ or l1-wavelet."
            )
        given = self.probabilities if problem.probabilities is None else problem.probabilities
        self._check_mask(operator.measured(problem.y), given)
        # With a real image, this weight is 1/2 where only one of a sample and its mirror image was taken.
        weight = operator.fft_mask.to(zero.real).expand(zero.shape)
        mask = (weight > 0).to(weight)
        repeats = 2 * weight if operator.real else weight
        sampling = _Sampling(
            mask=mask,
            y=safe_ratio(mask, weight) * fft.fft2(problem.backprojection, norm="ortho"),
            compensation=safe_ratio(mask, self._probabilities(mask, given, operator.real)),
            noise_variance=safe_ratio(mask, repeats) / per_item(problem.gamma_w, mask),
            spectra=self._subband_spectra(mask),
        )
        tau = mask.new_zeros(len(mask), len(sampling.spectra))
        return VDAMPState(image=zero, r=zero, tau=tau, w=zero, sampling=sampling)

    def step(self, problem: Problem, state: VDAMPState) -> VDAMPState:
        wavelets, sampling = self.wavelets, state.sampling
        compensation = sampling.compensation

        z = _residual(sampling, wavelets.inverse(state.w))
        r = state.w + wavelets.forward(_to_image(compensation * z, like=state.w))
        power = compensation * ((compensation - 1) * z.abs().square() + sampling.noise_variance)
        tau = torch.stack([(spectrum * power).sum(_PLANE) for spectrum in sampling.spectra], 1)

        thresholds = [
            sure_threshold(band, variance).maximum(_LEAST_THRESHOLD * variance.sqrt())
            for band, variance in zip(wavelets.subbands(r), tau.unbind(1), strict=True)
        ]
        threshold = wavelets.spread(thresholds, r)
        w_hat = soft_threshold(r, threshold)

        alpha = [band.mean(_PLANE) for band in wavelets.subbands(soft_threshold_slope(r, threshold))]
        w = w_hat - wavelets.spread(alpha, r) * r
        pairs = zip(wavelets.subbands(w), wavelets.subbands(r), strict=True)
        c = [safe_ratio(inner(band, target), energy(band)) for band, target in pairs]

        x = wavelets.inverse(w_hat)
        image = x + _to_image(_residual(sampling, x), like=x)
        return replace(state, image=image, r=r, tau=tau, w=wavelets.spread(c, r) * w)

    def _check_mask(self, mask: Tensor, given: Tensor | None) -> None:
        """The solver's only transfers to the host, before its first step."""
        if given is not None and given.shape not in (mask.shape, mask.shape[1:], (1, *mask.shape[1:])):
            raise InputError(
                f"Probabilities of shape {tuple(given.shape)} do not fit k-space of shape "
                f"{tuple(mask.shape)}. Give (H, W) or (batch, H, W)."
            )
        if mask.is_meta or torch.compiler.is_compiling():
            return
        if given is not None and (given.is_complex() or not ((given >= 0) & (given <= 1)).all()):
            raise InputError("Some probabilities are not numbers in [0, 1]. Correct them, or give none.")
        if given is not None and (mask & (given.to(mask.device) == 0)).any():
            raise InputError(
                "The mask has samples of probability 0. "
                "Give the probabilities that it was drawn with, or leave them out."
            )
        lines = (mask == (mask.any(1, keepdim=True) & mask.any(2, keepdim=True))).all(_PLANE)
        if (lines & mask.any(_PLANE) & ~mask.all(_PLANE)).any():
            message = "VD-AMP is made for point masks, and diverges on a line mask like this. Use dd-vamp++."
            warnings.warn(message, DivergenceWarning, 2)

    def _probabilities(self, mask: Tensor, given: Tensor | None, real: bool) -> Tensor:
        """The chance that each frequency is known. Like `mask`, it is in the FFT's order."""
        if given is None:
            return fft.ifftshift(estimate_probabilities(fft.fftshift(mask, _PLANE)), _PLANE).to(mask)
        p = fft.ifftshift(given.to(mask), _PLANE)
        if not real:
            return p
        index = torch.arange(mask[0].numel(), device=mask.device).view(mask.shape[1:])
        return p + (1 - p) * mirror(p) * (index != mirror(index))

    def _subband_spectra(self, like: Tensor) -> Tensor:
        """The unit-sum power spectrum of the wavelet in the middle of each subband."""
        impulses = like.new_zeros(len(self.wavelets.subbands(like)), *like.shape[1:])
        for index, band in enumerate(self.wavelets.subbands(impulses)):
            band[index, (band.shape[1] - 1) // 2, (band.shape[2] - 1) // 2].fill_(1)
        return fft.fft2(self.wavelets.inverse(impulses), norm="ortho").abs().square()


def _residual(sampling: _Sampling, image: Tensor) -> Tensor:
    return sampling.y - sampling.mask * fft.fft2(image, norm="ortho")


def _to_image(kspace: Tensor, like: Tensor) -> Tensor:
    image = fft.ifft2(kspace, norm="ortho")
    return image if like.is_complex() else image.real

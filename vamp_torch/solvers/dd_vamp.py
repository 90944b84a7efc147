"""Damped denoising VAMP (Sarkar, Ahmad and Schniter, Algorithm 1), and D-VAMP as its undamped case."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from vamp_torch.batch import times
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.errors import require
from vamp_torch.solvers.base import Solver
from vamp_torch.solvers.denoising import for_step, memory_of
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState

Zeta = float | Literal["auto", "stable"]

# Keeping the dual also lengthens the step, which must not undo the damping when gamma2 falls fast.
_MOST_STRETCH = 1.25


class DDVAMP(Solver[VAMPState]):
    """Damped denoising VAMP (Sarkar, Ahmad and Schniter 2021, Algorithm 1), starting from `r2 = 0`.

    Each iteration runs the linear stage and the denoiser, each followed by its Onsager correction, and
    predicts the noise level of the next input. Sigmas are standard deviations of a real part, relative to the
    scale.

    Args:
        denoiser: A callable `(noisy, sigma)`, such as one from `load_denoiser`.
        iterations: The number of iterations.
        sigma: The noise level that sets the first `gamma2 = 1 / (2 sigma^2)`.
        theta: The damping of `alpha1`, above 0 and at most 1. There is none at 1.
        zeta: The damping of `r2` and `gamma2`, in the same range. "auto" is the paper's rule, `2 min(alpha1,
            1 - alpha1)`. "stable" is three quarters of the largest step that cannot oscillate.
        keep_dual: Rescale `r2` when `gamma2` changes, as ADMM rescales its dual. The paper does not.
        least_sigma: A floor on the denoiser's noise level. With many coils, the predicted level would fall
            far below the true error.
        probes: The number of random probes that estimate the denoiser's divergence. Each costs one call.
        probe_interval: The number of iterations from one such estimate to the next.
        learn_noise: Refine an estimated noise variance in each iteration, by expectation maximisation.
        cycle_views: Flip or transpose the image in a different way for each call of the denoiser. It has no
            effect on the recurrent networks, such as "unet", which rotate the image themselves.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> from vamp_torch.solvers import DDVAMP
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> operator = SingleCoil(line_mask(32, 2))
        >>> solver = DDVAMP(vamp_torch.load_denoiser("small-unet"), iterations=12)
        >>> vamp_torch.metrics.nmse(solver(operator(truth), operator), truth) < 0.02
        True
    """

    takes_padding = True
    first_view = 0

    def __init__(
        self,
        denoiser: Denoiser,
        *,
        iterations: int = 150,
        sigma: float = 50 / 255,
        theta: float = 0.5,
        zeta: Zeta = "stable",
        keep_dual: bool = True,
        least_sigma: float = 0,
        probes: int = 1,
        probe_interval: int = 1,
        learn_noise: bool = False,
        cycle_views: bool = False,
        tolerance: float = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        require(sigma > 0, "sigma", sigma, "a positive number")
        require(0 < theta <= 1, "theta", theta, "a number in (0, 1]")
        known = zeta in ("auto", "stable") if isinstance(zeta, str) else 0 < zeta <= 1
        require(known, "zeta", zeta, "a number in (0, 1], auto or stable")
        require(least_sigma >= 0, "least_sigma", least_sigma, "0 or more")
        require(probes >= 1, "probes", probes, "1 or more")
        require(probe_interval >= 1, "probe_interval", probe_interval, "1 or more")
        self.denoiser, self.sigma, self.theta, self.zeta = denoiser, sigma, theta, zeta
        self.keep_dual, self.least_sigma, self.learn_noise = keep_dual, least_sigma, learn_noise
        self.probes, self.probe_interval, self.cycle_views = probes, probe_interval, cycle_views

    def _precompute(self, problem: Problem) -> None:
        _ = problem.spectrum, problem.probes(self.probes)

    def start(self, problem: Problem) -> VAMPState:
        return VAMPState.initial(
            problem, torch.zeros_like(problem.backprojection), problem.gamma_of(self.sigma)
        )

    def step(self, problem: Problem, state: VAMPState) -> VAMPState:
        r2, gamma2, gamma_w = state.r2, state.gamma2, state.gamma_w

        # Linear stage
        x2 = problem.g(r2, gamma2, gamma_w, state.correction)
        alpha2 = problem.alpha2(gamma2, gamma_w)
        if self.least_sigma:
            alpha2 = alpha2.maximum(gamma2 / (gamma2 + problem.gamma_of(self.least_sigma)))
        r1 = _onsager(x2, r2, alpha2)
        gamma1 = problem.clamp_gamma(gamma2 * (1 - alpha2) / alpha2)

        # Denoising
        denoiser = for_step(self.denoiser, problem, state, r1 - x2, gamma1, self.cycle_views, self.first_view)
        x1, alpha1 = self._denoise(denoiser, problem, r1, gamma1, state)
        r2_bar = _onsager(x1, r1, alpha1)
        gamma2_bar = problem.clamp_gamma(gamma1 * (1 - alpha1) / alpha1)

        # Damping
        zeta = self._choose_zeta(alpha1, alpha2)
        r2_next = r2 + times(zeta, r2_bar - r2)
        gamma2_next = (zeta * gamma2_bar.rsqrt() + (1 - zeta) * gamma2.rsqrt()) ** -2
        correction = x2 - r2
        if self.keep_dual:
            stretch = (gamma2 / gamma2_next).clamp(max=_MOST_STRETCH)
            r2_next, correction = x2 + times(stretch, r2_next - x2), times(stretch, correction)

        if self.learn_noise and problem.noise_is_estimated:
            gamma_w = problem.learn_gamma_w(x2, gamma2, gamma_w)
        return replace(
            state,
            image=x1,
            x1=x1,
            r1=r1,
            gamma1=gamma1,
            alpha1=alpha1,
            x2=x2,
            r2=r2_next,
            gamma2=gamma2_next,
            alpha2=alpha2,
            gamma_w=gamma_w,
            correction=correction,
            memory=memory_of(denoiser),
        )

    def _denoise(
        self, denoiser: Denoiser, problem: Problem, r1: Tensor, gamma1: Tensor, state: VAMPState
    ) -> tuple[Tensor, Tensor]:
        if state.iteration % self.probe_interval:
            return problem.f(denoiser, r1, gamma1), state.alpha1
        x1, alpha1_bar = problem.f_with_divergence(denoiser, r1, gamma1, self.probes)
        theta = self.theta if state.iteration else 1  # the first step has no alpha1 to remember
        return x1, (theta * alpha1_bar.sqrt() + (1 - theta) * state.alpha1.sqrt()).square()

    def _choose_zeta(self, alpha1: Tensor, alpha2: Tensor) -> Tensor:
        if self.zeta == "auto":
            return 2 * torch.minimum(alpha1, 1 - alpha1)
        if self.zeta == "stable":
            # An error that one stage removes and the other passes is multiplied by 1 - zeta / (1 - alpha).
            return 1.5 * (1 - torch.maximum(alpha1, alpha2)).clamp(max=0.5)
        return torch.full_like(alpha1, self.zeta)


class DVAMP(DDVAMP):
    """Denoising VAMP (Schniter et al. 2017): `DDVAMP` with no damping. It often diverges on line masks.

    Args:
        denoiser: A callable `(noisy, sigma)`, such as one from `load_denoiser`.
        iterations: The number of iterations.
        sigma: The noise level, relative to the scale, that sets the first `gamma2 = 1 / (2 sigma^2)`.
        probes: The number of random probes that estimate the denoiser's divergence. Each costs one call.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        *,
        iterations: int = 30,
        sigma: float = 50 / 255,
        probes: int = 1,
        tolerance: float = 0,
    ) -> None:
        super().__init__(
            denoiser,
            iterations=iterations,
            sigma=sigma,
            theta=1,
            zeta=1,
            keep_dual=False,
            probes=probes,
            tolerance=tolerance,
        )


def _onsager(x: Tensor, r: Tensor, alpha: Tensor) -> Tensor:
    """(x - alpha r) / (1 - alpha)."""
    return r + times(1 / (1 - alpha), x - r)

"""Plug-and-play ADMM in its Peaceman-Rachford form: VAMP with gamma1 = gamma2 held fixed."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.errors import require
from vamp_torch.solvers.base import Solver
from vamp_torch.solvers.denoising import for_step, memory_of
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState

FirstSigma = float | Literal["auto"] | None

# Over the first level. At this ratio, the tuning slices, which have a full centre, start at 15 / 255.
_ALIASING_RATIO = 8
_HIGHEST_FIRST_SIGMA = 80 / 255


class PnPADMMPR(Solver[VAMPState]):
    """Plug-and-play ADMM in its Peaceman-Rachford form, which is VAMP with `gamma1 = gamma2` prescribed.

    With the linear stage `g` and the denoiser `f`:

        x2 = g(r2)    r1 = 2 x2 - r2    x1 = f(r1)    r2 += relaxation (2 x1 - r1 - r2)

    Args:
        denoiser: A callable `(noisy, sigma)`, such as one from `load_denoiser`.
        iterations: The number of iterations.
        sigma: The noise level in the last iteration, relative to the scale.
        first_sigma: The noise level in the first iteration, from which it falls geometrically. None holds
            `sigma` throughout. "auto" starts higher only where lines near the centre of k-space are missing.
        relaxation: The step length, above 0 and at most 1. The paper has 1.
        from_zero: Start from zero, as the paper does, instead of the zero-filled image. With `relaxation=1`,
            that oscillates when `gamma` is far below `gamma_w`.
        learn_noise: Refine an estimated noise variance in each iteration, by expectation maximisation.
        cycle_views: Flip or transpose the image for each call of a denoiser that is not recurrent.
        tolerance: An item stops once an iteration changes it by less than this share of its norm. It applies
            only while the noise level is constant.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> from vamp_torch.solvers import PnPADMMPR
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> operator = SingleCoil(line_mask(32, 2))
        >>> solver = PnPADMMPR(vamp_torch.load_denoiser("small-unet"), iterations=10)
        >>> vamp_torch.metrics.nmse(solver(operator(truth), operator), truth) < 0.01
        True
    """

    joins_frames = takes_padding = True
    first_view = 0

    def __init__(
        self,
        denoiser: Denoiser,
        *,
        iterations: int = 40,
        sigma: float = 15 / 255,
        first_sigma: FirstSigma = None,
        relaxation: float = 0.75,
        from_zero: bool = False,
        learn_noise: bool = False,
        cycle_views: bool = False,
        tolerance: float = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        self.sigma, self.first_sigma = sigma, sigma if first_sigma is None else first_sigma
        require(sigma > 0, "sigma", sigma, "a positive number")
        is_level = self.first_sigma == "auto" or (
            not isinstance(self.first_sigma, str) and self.first_sigma > 0
        )
        require(is_level, "first_sigma", first_sigma, 'a positive number, or "auto"')
        require(0 < relaxation <= 1, "relaxation", relaxation, "a number in (0, 1]")
        self.denoiser, self.relaxation = denoiser, relaxation
        self.from_zero, self.learn_noise, self.cycle_views = from_zero, learn_noise, cycle_views

    def _precompute(self, problem: Problem) -> None:
        self._gamma(problem, 0)

    def start(self, problem: Problem) -> VAMPState:
        r2 = torch.zeros_like(problem.backprojection) if self.from_zero else problem.first_guess
        return VAMPState.initial(problem, r2, self._gamma(problem, 0))

    def step(self, problem: Problem, state: VAMPState) -> VAMPState:
        r2, gamma, gamma_w = state.r2, self._gamma(problem, state.iteration), state.gamma_w
        x2 = problem.g(r2, gamma, gamma_w, state.correction)
        correction = x2 - r2
        r1 = x2 + correction
        denoiser = for_step(
            self.denoiser, problem, state, correction, gamma, self.cycle_views, self.first_view
        )
        x1 = problem.f(denoiser, r1, gamma)
        if self.learn_noise and problem.noise_is_estimated:
            gamma_w = problem.learn_gamma_w(x2, gamma, gamma_w)
        return replace(
            state,
            image=x1,
            x1=x1,
            r1=r1,
            gamma1=gamma,
            x2=x2,
            r2=r2.add(x1 - x2, alpha=2 * self.relaxation),  # 2 x1 - r1 - r2 is 2 (x1 - x2)
            gamma2=gamma,
            gamma_w=gamma_w,
            correction=correction,
            memory=memory_of(denoiser),
        )

    def may_stop(self, state: VAMPState) -> bool:
        return self.first_sigma == self.sigma

    def _gamma(self, problem: Problem, iteration: int) -> Tensor:
        remaining = 1 - iteration / (self.iterations - 1) if self.iterations > 1 else 0
        first: float | Tensor
        if isinstance(self.first_sigma, str):
            first = (
                (problem.aliasing_sigma / _ALIASING_RATIO)
                .clamp(max=_HIGHEST_FIRST_SIGMA)
                .clamp(min=self.sigma)
            )
        else:
            first = self.first_sigma
        return problem.gamma_of(self.sigma * (first / self.sigma) ** remaining)

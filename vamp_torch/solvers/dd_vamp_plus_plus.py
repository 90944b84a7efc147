"""DD-VAMP++: PnP-ADMM-PR removes the aliasing, then DD-VAMP finds the noise level and finishes."""

from dataclasses import replace

import torch

from vamp_torch.batch import times
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.errors import require
from vamp_torch.solvers.base import Solver
from vamp_torch.solvers.dd_vamp import DDVAMP, Zeta
from vamp_torch.solvers.pnp_admm_pr import FirstSigma, PnPADMMPR
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState

_WARM_UP_SHARE = 0.75
_HANDOVER_ROUNDS = 4
_DENOISING_GAIN = 8  # about how much more precise the image is than r1


class DDVAMPPlusPlus(Solver[VAMPState]):
    """DD-VAMP++ (Sarkar, Ahmad and Schniter 2021): a warm-up with `PnPADMMPR`, and then `DDVAMP`.

    The defaults are those of no preset; `load_solver` builds a preset's. Sigmas are standard deviations of a
    real part, relative to the scale.

    Args:
        denoiser: A callable `(noisy, sigma)`, such as one from `load_denoiser`.
        iterations: The number of iterations of both phases together.
        switch: How many of them are the warm-up. The default is three quarters. If it is `iterations` or
            more, the whole solve is the warm-up.
        sigma: The noise level at the end of the warm-up.
        first_sigma: The noise level at its start, "auto", or None to hold `sigma`, as in `PnPADMMPR`.
        relaxation: The warm-up's step length, as in `PnPADMMPR`.
        from_zero: Start from zero, as the paper does, instead of the zero-filled image.
        handover: Keep the denoiser's input and noise level unchanged at the switch. Without it, DD-VAMP takes
            over the warm-up's variables as they are, as in the paper.
        theta: The damping of `alpha1`, as in `DDVAMP`.
        zeta: The damping of `r2` and `gamma2`: a number, "auto" or "stable", as in `DDVAMP`.
        keep_dual: Rescale `r2` when `gamma2` changes.
        least_sigma: A floor on the denoiser's noise level in DD-VAMP.
        probes: The number of random probes that estimate the denoiser's divergence. Each costs one call.
        probe_interval: DD-VAMP probes when the number of finished iterations is a multiple of this.
        learn_noise: Refine an estimated noise variance in each iteration.
        cycle_views: Flip or transpose the image for each call of a denoiser that is not recurrent.
        first_view: Where in the cycle of views, or of a recurrent denoiser's turns, the solve starts. A short
            solve that starts as far on as it is shorter can share a batch with the long one.
        average: The image is the mean over this many last iterations, within the last phase.
        final_fit: Pass that image through the linear stage once more, to restore measured detail. An
            estimated noise variance is first lowered, if the residual shows that it is too high.
        tolerance: An item stops once a DD-VAMP iteration changes it by less than this share of its norm. It
            then gets the final fit, but no averaging.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> from vamp_torch.solvers import DDVAMPPlusPlus
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> operator = SingleCoil(line_mask(32, 2))
        >>> solver = DDVAMPPlusPlus(vamp_torch.load_denoiser("small-unet"), iterations=8)
        >>> vamp_torch.metrics.nmse(solver(operator(truth), operator), truth) < 0.01
        True
    """

    joins_frames = takes_padding = True

    def __init__(
        self,
        denoiser: Denoiser,
        *,
        iterations: int = 24,
        switch: int | None = None,
        sigma: float = 12 / 255,
        first_sigma: FirstSigma = 40 / 255,
        relaxation: float = 0.75,
        from_zero: bool = False,
        handover: bool = True,
        theta: float = 0.5,
        zeta: Zeta = "stable",
        keep_dual: bool = True,
        least_sigma: float = 7 / 255,
        probes: int = 1,
        probe_interval: int = 1,
        learn_noise: bool = False,
        cycle_views: bool = False,
        first_view: int = 0,
        average: int = 1,
        final_fit: bool = False,
        tolerance: float = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        # A solve that ends before the switch must still bring the level down to `sigma`.
        self.switch = max(1, int(_WARM_UP_SHARE * iterations)) if switch is None else min(switch, iterations)
        require(self.switch >= 1, "switch", switch, "1 or more")
        require(average >= 1, "average", average, "1 or more")
        self.denoiser, self.handover, self.final_fit = denoiser, handover, final_fit
        self.average_from = max(self.switch if self.switch < iterations else 0, iterations - average)
        self.warm_up = PnPADMMPR(
            denoiser,
            iterations=self.switch,
            sigma=sigma,
            first_sigma=first_sigma,
            relaxation=relaxation,
            from_zero=from_zero,
            learn_noise=learn_noise,
            cycle_views=cycle_views,
        )
        self.vamp = DDVAMP(
            denoiser,
            theta=theta,
            zeta=zeta,
            keep_dual=keep_dual,
            least_sigma=least_sigma,
            probes=probes,
            probe_interval=probe_interval,
            learn_noise=learn_noise,
            cycle_views=cycle_views,
        )
        self.warm_up.first_view = self.vamp.first_view = first_view

    def _precompute(self, problem: Problem) -> None:
        self.warm_up._precompute(problem)
        if self.switch < self.iterations:
            self.vamp._precompute(problem)

    def start(self, problem: Problem) -> VAMPState:
        return self.warm_up.start(problem)

    def step(self, problem: Problem, state: VAMPState) -> VAMPState:
        if state.iteration == self.switch and self.handover:
            state = _hand_over(problem, state)
        after = (self.warm_up if state.iteration < self.switch else self.vamp).step(problem, state)
        image = after.x1
        if (count := state.iteration + 1 - self.average_from) > 1:
            image = state.image + (image - state.image) / count
        after = replace(after, image=image)
        return self._finish(problem, after) if state.iteration + 1 == self.iterations else after

    def _finish(self, problem: Problem, state: VAMPState) -> VAMPState:
        if not self.final_fit:
            return state
        image, gamma, gamma_w = state.image, _DENOISING_GAIN * state.gamma1, state.gamma_w
        if problem.noise_is_estimated:  # as an upper bound, from samples whose signal is now explained
            gamma_w = gamma_w.maximum(problem.learn_gamma_w(state.x2, state.gamma2, gamma_w))
        return replace(state, image=problem.g(image, gamma, gamma_w, torch.zeros_like(image)))

    def may_stop(self, state: VAMPState) -> bool:
        return self.switch + 1 < state.iteration <= self.average_from


def _hand_over(problem: Problem, state: VAMPState) -> VAMPState:
    """The VAMP state whose next denoiser input has the warm-up's last gamma1 and dual variable."""
    gamma1, gamma2 = state.gamma1, state.gamma2
    for _ in range(_HANDOVER_ROUNDS):  # alpha2 itself depends on gamma2
        # Many coils can fix the image better than gamma1 says whatever gamma2 is. Chasing that gamma1
        # would send gamma2 to zero and r2 to infinity, so gamma2 stays at gamma1 or above.
        alpha1 = (1 - problem.alpha2(gamma2, state.gamma_w)).clamp(max=0.5)
        gamma2 = problem.clamp_gamma(gamma1 * (1 - alpha1) / alpha1)
    ratio = gamma1 / gamma2
    r2 = state.x1 - times(ratio, state.r1 - state.x1)
    return replace(state, alpha1=alpha1, gamma2=gamma2, r2=r2, correction=times(ratio, state.correction))

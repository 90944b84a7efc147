"""Plug-and-play ADMM (Venkatakrishnan et al. 2013)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.errors import require
from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.problem import Problem


@dataclass(frozen=True, kw_only=True)
class ADMMState(State):
    """`image` is the paper's v."""

    x: Tensor
    u: Tensor
    gamma: Tensor
    correction: Tensor  # the linear stage's last move


class PnPADMM(Solver[ADMMState]):
    """Plug-and-play ADMM (Venkatakrishnan et al. 2013).

    With the linear stage `g` and the denoiser `f`, from `v = u = 0`:

        x = g(v - u)    v = f(x + u)    u += x - v

    Args:
        denoiser: A callable `(noisy, sigma)`, such as one from `load_denoiser`.
        iterations: The number of iterations.
        sigma: The denoiser's noise level, relative to the scale. It also sets `gamma = 1 / (2 sigma^2)`.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> from vamp_torch.solvers import PnPADMM
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> operator = SingleCoil(line_mask(32, 2))
        >>> solver = PnPADMM(vamp_torch.load_denoiser("small-unet"), iterations=10)
        >>> vamp_torch.metrics.nmse(solver(operator(truth), operator), truth) < 0.01
        True
    """

    def __init__(
        self, denoiser: Denoiser, *, iterations: int = 40, sigma: float = 15 / 255, tolerance: float = 0
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        require(sigma > 0, "sigma", sigma, "a positive number")
        self.denoiser, self.sigma = denoiser, sigma

    def start(self, problem: Problem) -> ADMMState:
        zero = torch.zeros_like(problem.backprojection)
        return ADMMState(image=zero, x=zero, u=zero, gamma=problem.gamma_of(self.sigma), correction=zero)

    def step(self, problem: Problem, state: ADMMState) -> ADMMState:
        r = state.image - state.u
        x = problem.g(r, state.gamma, problem.gamma_w, state.correction)
        v = problem.f(self.denoiser, x + state.u, state.gamma)
        u = state.u + x - v
        return replace(state, image=v, x=x, u=u, correction=x - r)

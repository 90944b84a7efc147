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
    """x = g(v - u), v = f(x + u), u += x - v, from v = u = 0.

    `sigma`, relative to the image's scale, sets both the denoiser's level and gamma = 1 / (2 sigma^2).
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

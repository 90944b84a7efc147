"""Approximate message passing (Donoho et al. 2009), with any denoiser (Metzler et al. 2016)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vamp_torch.batch import energy, times
from vamp_torch.denoisers.bm3d import BM3D
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.wavelets import SoftThreshold
from vamp_torch.errors import require
from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.problem import Problem


@dataclass(frozen=True, kw_only=True)
class AMPState(State):
    """`image` is the paper's x, which the denoiser made from `r` at the variance tau = 1 / `gamma`."""

    v: Tensor
    r: Tensor
    gamma: Tensor
    alpha: Tensor


class DAMP(Solver[AMPState]):
    """Denoising approximate message passing (Metzler et al. 2016).

    With `N` pixels, `M` samples and the divergence `alpha` of the denoiser `f`, from `x = v = 0`:

        v = beta (y - A x) + v alpha N / M    tau = |v|^2 / (beta M)    x = f(x + A^H v; tau)

    Args:
        denoiser: A callable `(noisy, sigma)`, such as one from `load_denoiser`.
        iterations: The number of iterations.
        beta: The step length. The default, `N / |A|_F^2`, is right for a Gaussian matrix, and usually
            diverges on k-space.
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
        beta: float | None = None,
        probes: int = 1,
        tolerance: float = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        require(beta is None or 0 < beta < math.inf, "beta", beta, "a positive number")
        require(probes >= 1, "probes", probes, "1 or more")
        self.denoiser, self.beta, self.probes = denoiser, beta, probes

    def _precompute(self, problem: Problem) -> None:
        _ = self._beta(problem), problem.probes(self.probes)

    def start(self, problem: Problem) -> AMPState:
        x, alpha = torch.zeros_like(problem.backprojection), torch.zeros_like(problem.scale)
        return AMPState(image=x, v=torch.zeros_like(problem.y), r=x, gamma=problem.gamma_of(1), alpha=alpha)

    def step(self, problem: Problem, state: AMPState) -> AMPState:
        x, beta, samples = state.image, self._beta(problem), problem.samples
        onsager = times(state.alpha * problem.unknowns / samples, state.v)
        v = times(beta, problem.y - problem.operator(x)) + onsager
        gamma = problem.clamp_gamma(beta * samples / energy(v))
        r = x + problem.operator.adjoint(v)
        x, alpha = problem.f_with_divergence(self.denoiser, r, gamma, self.probes)
        return replace(state, image=x, v=v, r=r, gamma=gamma, alpha=alpha)

    def _beta(self, problem: Problem) -> Tensor:
        if self.beta is None:
            return 1 / problem.mean_eigenvalue
        return torch.full_like(problem.scale, self.beta)


class AMP(DAMP):
    """Approximate message passing (Donoho et al. 2009): `DAMP` with soft thresholding of Haar wavelets.

    Args:
        denoiser: A callable `(noisy, sigma)`. The default is `SoftThreshold()`.
        iterations: The number of iterations.
        beta: The step length. The default is `N / |A|_F^2`.
        probes: The number of random probes that estimate the denoiser's divergence. Each costs one call.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.
    """

    def __init__(
        self,
        denoiser: Denoiser | None = None,
        *,
        iterations: int = 30,
        beta: float | None = None,
        probes: int = 1,
        tolerance: float = 0,
    ) -> None:
        denoiser = SoftThreshold() if denoiser is None else denoiser
        super().__init__(denoiser, iterations=iterations, beta=beta, probes=probes, tolerance=tolerance)


class BM3DAMPMRI(DAMP):
    """BM3D-AMP-MRI (Eksioglu and Tanc 2018): `DAMP` with `beta = 1` for an operator of unit gain.

    Args:
        denoiser: A callable `(noisy, sigma)`. The default is `BM3D()`.
        iterations: The number of iterations.
        probes: The number of random probes that estimate the denoiser's divergence. Each costs one call.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.
    """

    def __init__(
        self,
        denoiser: Denoiser | None = None,
        *,
        iterations: int = 100,
        probes: int = 1,
        tolerance: float = 0,
    ) -> None:
        denoiser = BM3D() if denoiser is None else denoiser
        super().__init__(denoiser, iterations=iterations, probes=probes, tolerance=tolerance)

    def _beta(self, problem: Problem) -> Tensor:
        return 1 / problem.gain

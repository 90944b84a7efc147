"""SENSE with a Tikhonov penalty, by conjugate gradients."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vamp_torch.batch import energy, times
from vamp_torch.errors import require
from vamp_torch.operators.krylov import conjugate_gradient_step
from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.problem import Problem

# Of the first residual. Steps beyond it would amplify rounding errors in the null space of A.
_SOLVED = 1e-5


@dataclass(frozen=True, kw_only=True)
class CGState(State):
    residual: Tensor  # of the normal equations
    direction: Tensor


class CGSense(Solver[CGState]):
    """The linear baseline of parallel imaging (Pruessmann et al. 2001), for any operator.

    From x = 0, each iteration is one conjugate-gradient step on (A^H A + weight gain I) x = A^H y.
    The gain is the factor by which A^H A brightens an image: 1 for normalised sensitivity maps.

    Args:
        iterations: The number of steps.
        weight: The Tikhonov weight. It depends on the units of neither the data nor the operator.
        tolerance: An item stops once a step changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import MultiCoil, line_mask
        >>> from vamp_torch.solvers import CGSense
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> slope = torch.linspace(0.2, 1, 32).expand(32, 32) + 0j
        >>> maps = torch.stack([slope, slope.flip(1)])
        >>> operator = MultiCoil(line_mask(32, 2, pattern="lattice"), maps / maps.norm(dim=0))
        >>> image = CGSense(iterations=10, weight=0.001)(operator(truth), operator)
        >>> vamp_torch.metrics.nmse(image, truth) < 0.01
        True
    """

    def __init__(self, *, iterations: int = 30, weight: float = 0.01, tolerance: float = 0) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        require(0 <= weight < math.inf, "weight", weight, "0 or more")
        self.weight = weight

    def start(self, problem: Problem) -> CGState:
        residual = problem.zero_filled
        return CGState(image=torch.zeros_like(residual), residual=residual, direction=residual)

    def step(self, problem: Problem, state: CGState) -> CGState:
        # Divided by the gain, as `zero_filled` is, so that no product depends on the operator's norm.
        def matrix(x: Tensor) -> Tensor:
            return times(1 / problem.gain, problem.operator.normal(x)) + self.weight * x

        enough = _SOLVED**2 * energy(problem.zero_filled)
        image, residual, direction, _ = conjugate_gradient_step(
            matrix, state.image, state.residual, state.direction, energy(state.residual), enough
        )
        return replace(state, image=image, residual=residual, direction=direction)

"""The baseline that every other solver should beat."""

import torch
from torch import Tensor

from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.problem import Problem


class ZeroFilled(Solver[State]):
    """The baseline `A^H y`, in one iteration. For non-Cartesian data, it is density-compensated gridding."""

    fills_gaps = False

    def __init__(self) -> None:
        super().__init__(iterations=1)

    def start(self, problem: Problem) -> State:
        return State(image=problem.backprojection)

    def step(self, problem: Problem, state: State) -> State:
        return state

    def has_diverged(self, problem: Problem, state: State) -> Tensor:
        # A^H y need not explain the data, which the usual guard would take for divergence.
        return torch.zeros_like(problem.scale, dtype=torch.bool)

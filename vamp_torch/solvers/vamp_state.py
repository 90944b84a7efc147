"""The variables that ADMM-PR and the VAMP solvers share."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from vamp_torch.solvers.base import State
from vamp_torch.solvers.problem import Problem


@dataclass(frozen=True, kw_only=True)
class VAMPState(State):
    """`image` is x1, or a mean of several. `r2` and `gamma2` are the inputs of the next step."""

    x1: Tensor
    r1: Tensor
    gamma1: Tensor
    alpha1: Tensor
    x2: Tensor
    r2: Tensor
    gamma2: Tensor
    alpha2: Tensor
    gamma_w: Tensor
    correction: Tensor  # the linear stage's last move
    memory: Tensor | None = None  # of a recurrent denoiser

    @classmethod
    def initial(cls, problem: Problem, r2: Tensor, gamma2: Tensor) -> Self:
        half = torch.full_like(gamma2, 0.5)
        return cls(
            image=r2,
            x1=r2,
            r1=r2,
            gamma1=gamma2,
            alpha1=half,
            x2=r2,
            r2=r2,
            gamma2=gamma2,
            alpha2=half,
            gamma_w=problem.gamma_w,
            correction=torch.zeros_like(r2),
        )

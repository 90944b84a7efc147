"""The variables that ADMM-PR and the VAMP solvers share."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from vamp_torch.solvers.base import State
from vamp_torch.solvers.problem import Problem


@dataclass(frozen=True, kw_only=True)
class VAMPState(State):
    """The state of `PnPADMMPR` and the VAMP solvers, with the names of the paper's Algorithm 1.

    Images have the shape of `image`, and scalars are (batch,). All are in the units of the data. A gamma is a
    precision: `1 / gamma` is the variance of a complex pixel. `image` is `x1`, or a mean of the last few.

    Attributes:
        x1: The denoiser's output.
        r1: The denoiser's input.
        gamma1: The predicted precision of `r1`.
        alpha1: The denoiser's divergence, after damping.
        x2: The linear stage's output.
        r2: The linear stage's input in the next iteration.
        gamma2: The predicted precision of `r2`.
        alpha2: The linear stage's divergence.
        gamma_w: The precision of the measurement noise.
        correction: The linear stage's last change to its input, from which conjugate gradients start.
        memory: What a recurrent denoiser keeps for the next iteration.
    """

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
        """The state before the first iteration, in which every image is `r2`."""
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

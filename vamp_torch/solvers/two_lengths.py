"""A long and a short DD-VAMP++ on one batch. The short solve's items wait, so that all finish together."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from vamp_torch.solvers.base import Solver
from vamp_torch.solvers.dd_vamp_plus_plus import DDVAMPPlusPlus
from vamp_torch.solvers.pnp_admm_pr import PnPADMMPR
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState

_OF_THE_LENGTH = ("iterations", "switch", "average_from", "first_sigma", "first_view", "probe_interval")


def one_solver_for(solvers: Sequence[Solver[Any]], device: torch.device) -> Solver[Any] | None:
    """What gives each item the image of its own solver, if two are among them and one ends as the other."""
    if len(distinct := set(solvers)) != 2:
        return None
    short, long = sorted(distinct, key=lambda solver: solver.iterations)
    if (
        type(short) is not DDVAMPPlusPlus
        or type(long) is not DDVAMPPlusPlus
        or _ending(short) != _ending(long)
    ):
        return None
    joined = copy.copy(long)
    is_short = torch.tensor([solver is short for solver in solvers], device=device)
    joined._modules = long._modules | {"warm_up": _TwoWarmUps(long.warm_up, short.warm_up, is_short)}
    return joined


def _ending(solver: DDVAMPPlusPlus) -> tuple[object, ...]:
    """All that decides a solve but the length of its warm-up and its first level, counted from the end."""
    end, interval = solver.iterations, solver.vamp.probe_interval
    probes = [step % interval == 0 for step in range(solver.switch, end)]
    options = [
        {name: value for name, value in vars(part).items() if name[0] != "_" and name not in _OF_THE_LENGTH}
        for part in (solver, solver.warm_up, solver.vamp)
    ]
    return solver.denoiser, options, probes, end - solver.average_from, end + solver.vamp.first_view


class _TwoWarmUps(PnPADMMPR):
    def __init__(self, long: PnPADMMPR, short: PnPADMMPR, is_short: Tensor) -> None:
        vars(self).update(vars(long))
        self._short_gamma, self._is_short = short._gamma, is_short
        self._delay = long.iterations - short.iterations

    def step(self, problem: Problem, state: VAMPState) -> VAMPState:
        after = super().step(problem, state)
        if state.iteration >= self._delay:
            return after
        if state.memory is None and after.memory is not None:
            state = replace(state, memory=torch.zeros_like(after.memory))  # which a network takes as none
        return after.where(~self._is_short, state)

    def _gamma(self, problem: Problem, iteration: int) -> Tensor:
        short = self._short_gamma(problem, max(0, iteration - self._delay))
        return torch.where(self._is_short, short, super()._gamma(problem, iteration))

"""The denoising stage of the ADMM-PR and VAMP solvers, which can tell a denoiser more than sigma."""

from typing import Any

from torch import Tensor

from vamp_torch.batch import repeated
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.hints import Hints, takes_frames, takes_hints
from vamp_torch.denoisers.views import in_view
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState


class _Hinted:
    """A denoiser that takes hints as a plain one for one step. A probe's later calls leave no memory."""

    def __init__(self, network: Any, hints: Hints, items: int) -> None:
        self.network, self.hints, self.items = network, hints, items
        self.memory: Tensor | None = None

    @property
    def takes_frames(self) -> bool:
        return takes_frames(self.network)

    def __call__(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        denoised, memory = self.network(noisy, sigma, self.hints)
        if self.memory is None and memory is not None:
            self.memory = memory.unflatten(0, (self.items, -1))
        return denoised


def for_step(
    denoiser: Denoiser,
    problem: Problem,
    state: VAMPState,
    dual: Tensor,
    gamma1: Tensor,
    cycle_views: bool,
    first_view: int,
) -> Denoiser:
    """The denoiser as the step after `state` calls it. `dual` is r1 - x2."""
    step = first_view + state.iteration
    if not takes_hints(denoiser):
        return in_view(denoiser, step) if cycle_views else denoiser
    arranged = problem.arrange_for(denoiser, problem.as_denoiser_sees(dual))
    hints = Hints(
        dual=arranged,
        weight=repeated(gamma1 / state.gamma_w, len(arranged)),
        step=step,
        memory=None if state.memory is None else state.memory.flatten(0, 1),
    )
    return _Hinted(denoiser, hints, len(dual))


def memory_of(denoiser: Denoiser) -> Tensor | None:
    """What a denoiser from `for_step` wants to be told at the next step."""
    return denoiser.memory if isinstance(denoiser, _Hinted) else None

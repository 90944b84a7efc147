"""The denoising stage of the ADMM-PR and VAMP solvers, which can tell a denoiser more than sigma."""

from typing import Any

from torch import Tensor

from vamp_torch.batch import times
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.recurrent import Hints, takes_hints
from vamp_torch.denoisers.shrinkage import shrink_detail
from vamp_torch.denoisers.views import in_view
from vamp_torch.operators.fft import centre_crop
from vamp_torch.solvers.problem import Problem, as_planes, per_plane
from vamp_torch.solvers.vamp_state import VAMPState


class _Hinted:
    """A recurrent network as a plain denoiser for one step. A probe's later calls leave no memory."""

    def __init__(self, network: Any, hints: Hints, items: int, extent: tuple[int, int] | None) -> None:
        self.network, self.hints, self.items, self.extent = network, hints, items, extent
        self.memory: Tensor | None = None

    def __call__(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        if self.extent is None or self.extent == noisy.shape[1:]:
            denoised, memory = self.network(noisy, sigma, self.hints)
        else:  # the margins are not worth the network's time
            hints = self.hints._replace(dual=centre_crop(self.hints.dual, self.extent))
            middle, memory = self.network(centre_crop(noisy, self.extent), sigma, hints)
            # Without the dual, which in empty space grows to the size of sigma.
            denoised = shrink_detail(noisy - self.hints.dual, sigma)
            centre_crop(denoised, self.extent).copy_(middle)
        if self.memory is None:
            self.memory = memory.unflatten(0, (self.items, -1))
        return denoised


def for_step(
    denoiser: Denoiser, problem: Problem, state: VAMPState, dual: Tensor, gamma1: Tensor, cycle_views: bool
) -> Denoiser:
    """The denoiser as the step after `state` calls it. `dual` is r1 - x2."""
    if not takes_hints(denoiser):
        return in_view(denoiser, state.iteration) if cycle_views else denoiser
    hints = Hints(
        dual=as_planes(times(1 / problem.scale, dual)),
        weight=per_plane(gamma1 / state.gamma_w, dual),
        turns=state.iteration % 4,
        memory=None if state.memory is None else state.memory.flatten(0, 1),
    )
    return _Hinted(denoiser, hints, len(dual), problem.extent)


def memory_of(denoiser: Denoiser) -> Tensor | None:
    """What a denoiser from `for_step` wants to be told at the next step."""
    return denoiser.memory if isinstance(denoiser, _Hinted) else None

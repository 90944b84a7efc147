"""Compressed sensing with an l1 penalty on wavelet coefficients, by FISTA (Beck and Teboulle 2009)."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from vamp_torch.batch import per_item, repeated, scrambled, times
from vamp_torch.denoisers.wavelets import Wavelets, soft_threshold
from vamp_torch.errors import require
from vamp_torch.solvers.base import Solver, State
from vamp_torch.solvers.problem import Problem, as_planes


@dataclass(frozen=True, kw_only=True)
class FISTAState(State):
    z: Tensor  # the extrapolated image, where the next gradient is taken


class L1Wavelet(Solver[FISTAState]):
    """Compressed sensing with an l1 penalty on wavelet coefficients, by FISTA (Beck and Teboulle 2009).

    It minimises `|y - A x|^2 / 2 + weight scale |W x|_1`, where the scale is that of `A^H y` unless it is
    given. Each iteration shifts the wavelet grid, which prevents block artefacts. The shifts are fixed, and
    the same for every item.

    Args:
        iterations: The number of iterations.
        weight: The weight of the penalty, which has no units. Raise it for noisy scans.
        wavelet: The name of an orthogonal wavelet in PyWavelets, such as "haar" or "db2".
        levels: The number of wavelet scales.
        tolerance: An item stops once an iteration changes it by less than this share of its norm.

    Raises:
        InputError: If an option is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> from vamp_torch.solvers import L1Wavelet
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> operator = SingleCoil(line_mask(32, 2))
        >>> solver = L1Wavelet(iterations=30, weight=0.01)
        >>> vamp_torch.metrics.nmse(solver(operator(truth), operator), truth) < 0.01
        True
    """

    def __init__(
        self,
        *,
        iterations: int = 100,
        weight: float = 1e-3,
        wavelet: str = "haar",
        levels: int = 2,
        tolerance: float = 0,
    ) -> None:
        super().__init__(iterations=iterations, tolerance=tolerance)
        require(0 <= weight < math.inf, "weight", weight, "0 or more")
        self.weight, self.wavelets = weight, Wavelets(wavelet, levels)

    def _precompute(self, problem: Problem) -> None:
        _ = problem.spectrum

    def start(self, problem: Problem) -> FISTAState:
        x = times(_step_length(problem), problem.backprojection)
        return FISTAState(image=x, z=x)

    def step(self, problem: Problem, state: FISTAState) -> FISTAState:
        length = _step_length(problem)
        r = state.z + times(length, problem.backprojection - problem.operator.normal(state.z))
        scale = problem.gain * problem.scale if problem.scale_is_estimated else problem.scale
        threshold = repeated(length * self.weight * scale, len(as_planes(r)))
        x = self._shrink(as_planes(r), threshold, seed=state.iteration).view_as(r)
        momentum = state.iteration / (state.iteration + 3)
        return replace(state, image=x, z=x + momentum * (x - state.image))

    def _shrink(self, image: Tensor, threshold: Tensor, seed: int) -> Tensor:
        down, right = scrambled(2 * seed) % image.shape[-2], scrambled(2 * seed + 1) % image.shape[-1]
        coefficients = self.wavelets.forward(image.roll((down, right), (-2, -1)))
        shrunk = soft_threshold(coefficients, per_item(threshold, image))
        return self.wavelets.inverse(shrunk).roll((-down, -right), (-2, -1))


def _step_length(problem: Problem) -> Tensor:
    """1 / |A|_2^2."""
    return 1 / problem.spectrum.values.amax(1)

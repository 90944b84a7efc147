"""Training on what the denoiser meets inside DD-VAMP++: structured aliasing rather than white noise."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.batch import energy
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.devices import without_autocast
from vamp_torch.operators import MultiCoil, Operator, SingleCoil
from vamp_torch.settings.presets import PRESETS
from vamp_torch.simulation.synthesis import log_uniform
from vamp_torch.solvers.dd_vamp_plus_plus import DDVAMPPlusPlus
from vamp_torch.solvers.vamp_state import VAMPState
from vamp_torch.training.base import (
    WHITE_NOISE_RANGE,
    DenoiserTraining,
    UnguardedSolver,
    WhiteNoise,
    log_errors,
)
from vamp_torch.training.carried import Carried
from vamp_torch.training.random_problems import KnownProblem, random_problem

_ITERATIONS_ONE_COIL, _ITERATIONS_SEVERAL = (6, 24), (4, 12)
_UNHINTED_SHARE = 0.07  # AMP, PnP-ADMM and users' own solvers give a recurrent network no hints
_WHITE_NOISE_WEIGHT, _WHITE_NOISE_FRAMES = 0.3, 3
_FAST = PRESETS["fast"].solvers["dd-vamp++"]
_FAST_WITH_COILS = _FAST | PRESETS["fast"].when_easy["dd-vamp++"]


@dataclass(frozen=True)
class Simulation(Carried):
    known: KnownProblem
    white_noise: WhiteNoise


class Solve:
    def __init__(self, known: KnownProblem, solver: DDVAMPPlusPlus) -> None:
        self.truth, self.problem, self.solver = known.truth, known.problem(), solver
        self.state = self._start = solver.start(self.problem)
        self._is_healthy = torch.ones_like(known.scale, dtype=torch.bool)

    def advance(self, window: int) -> Tensor:
        """Take a window of steps, and return its last image's loss, which counts for more later on.

        With shorter windows, or a loss on every step, the network turns greedy and the solve slows down.
        """
        state, last = self._resumed(), self.solver.iterations
        # The first window is the short one, so that the last ends on the final image.
        steps = (last - state.iteration) % window or window
        *_, self.state = islice(self.solver.iterate_on(self.problem, state), steps)
        losses = log_errors(self.state.image, self.truth) * self._is_healthy
        return 2 * self.state.iteration / last * losses.mean()

    def _resumed(self) -> VAMPState:
        """An item that has gone astray goes back to its start and stops counting. The host need not know."""
        detached: dict[str, Any] = {
            name: value.detach() for name, value in vars(self.state).items() if torch.is_tensor(value)
        }
        state = replace(self.state, **detached)
        if not state.iteration:
            return state
        self._is_healthy = self._is_healthy & (energy(state.image - self.truth) < energy(self.truth))
        memory = None if state.memory is None else torch.zeros_like(state.memory)
        return state.where(self._is_healthy, replace(self._start, memory=memory))


class IterateTraining(DenoiserTraining):
    """Trains a denoiser inside DD-VAMP++, on simulated scans of the batch's images.

    Each step starts a solve on a new scan with random sampling, coils and noise. It moves every unfinished
    solve on by six iterations, with gradients through those six, so one update sees all stages of the solver.
    A little white noise keeps the network a denoiser, which the Onsager correction relies on.

    The arguments and the batches are those of `DenoiserTraining`. Several solves are in memory at once, so
    two images of about 100 x 100 pixels make a good batch.
    """

    STAGE = "iterates"
    PATCH_SHAPES = (
        (64, 128),
        (128, 64),
        (96, 96),
        (48, 176),
        (176, 48),
        (64, 128),
        (128, 64),
        (40, 240),
        (240, 40),
    )
    BATCH_SIZE = 2
    REAL_SHARE = 0.25
    WINDOW = 6  # iterations that a gradient reaches back through
    # Of the solves with one coil and with several. The others keep the network sound under other options.
    FAST_SHARES = (0.25, 0.55)

    @classmethod
    def simulate(cls, rng: Generator, images: Tensor) -> Simulation:
        return Simulation(cls._random_problem(rng, images), WhiteNoise.like(rng, _few_frames(images)))

    _random_problem = staticmethod(random_problem)

    def on_train_start(self) -> None:
        self.solves: list[Solve] = []

    def training_step(self, batch: tuple[Tensor, int, Simulation], batch_idx: int) -> Tensor:
        clean, rng, simulation = _few_frames(batch[0]), np.random.default_rng(batch[1]), batch[2]
        # Two patches are too few for batch norm's statistics.
        self.network.train(not isinstance(self.network, BinnedDnCNN))
        self.solves = [solve for solve in self.solves if solve.state.iteration < solve.solver.iterations]
        with without_autocast(self.device):
            self.solves.append(Solve(simulation.known, self._random_solver(rng, simulation.known.operator)))
        denoised = self.network(*simulation.white_noise.added_to(clean, *WHITE_NOISE_RANGE))
        losses = torch.stack([solve.advance(self.WINDOW) for solve in self.solves])
        self.log("loss", losses.mean(), prog_bar=True)
        return losses.sum() + _WHITE_NOISE_WEIGHT * log_errors(denoised, clean).mean()

    def _random_solver(self, rng: Generator, operator: Operator) -> DDVAMPPlusPlus:
        network, has_coils = self.network, isinstance(operator, MultiCoil)
        if rng.random() < self.FAST_SHARES[has_coils]:
            return UnguardedSolver(network, **(_FAST_WITH_COILS if has_coils else _FAST))
        span = _ITERATIONS_ONE_COIL if isinstance(operator, SingleCoil) else _ITERATIONS_SEVERAL
        iterations = round(log_uniform(rng, *span))
        switch = int(rng.uniform(0.75, 0.95) * iterations)
        return UnguardedSolver(
            network.forward if rng.random() < _UNHINTED_SHARE else network,
            iterations=iterations,
            switch=switch,
            relaxation=rng.uniform(0.8, 1),
            first_sigma=log_uniform(rng, 40, 100) / 255,
            sigma=log_uniform(rng, 10, 20) / 255,
            least_sigma=log_uniform(rng, 5, 9) / 255,
            probe_interval=switch,
            final_fit=True,
        )


class FastIterateTraining(IterateTraining):
    """An `IterateTraining` in which four solves in five are the `fast` preset's, with gradients through all.

    The arguments and the batches are those of `DenoiserTraining`.
    """

    STAGE = "fast-iterates"
    WINDOW = _FAST["iterations"]
    FAST_SHARES = (0.8, 0.8)


def _few_frames(images: Tensor) -> Tensor:
    return images[:, :_WHITE_NOISE_FRAMES] if images.ndim == 4 else images

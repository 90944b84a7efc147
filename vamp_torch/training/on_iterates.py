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
from vamp_torch.operators import MultiCoil, SingleCoil
from vamp_torch.settings.presets import PRESETS
from vamp_torch.simulation.synthesis import log_uniform
from vamp_torch.solvers.dd_vamp_plus_plus import DDVAMPPlusPlus
from vamp_torch.solvers.problem import Problem
from vamp_torch.solvers.vamp_state import VAMPState
from vamp_torch.training.base import (
    WHITE_NOISE_RANGE,
    DenoiserTraining,
    UnguardedSolver,
    log_error,
    with_white_noise,
)
from vamp_torch.training.random_problems import random_problem

_ITERATIONS_ONE_COIL, _ITERATIONS_SEVERAL = (6, 24), (4, 12)
_UNHINTED_SHARE = 0.07  # AMP, PnP-ADMM and users' own solvers give a recurrent network no hints
_WHITE_NOISE_WEIGHT, _WHITE_NOISE_FRAMES = 0.3, 3
_FAST = PRESETS["fast"].solvers["dd-vamp++"]
_FAST_WITH_COILS = _FAST | PRESETS["fast"].when_easy["dd-vamp++"]


@dataclass
class Solve:
    truth: Tensor
    problem: Problem
    solver: DDVAMPPlusPlus
    state: VAMPState

    def advance(self, window: int) -> Tensor:
        """Take a window of steps, and return its last image's loss, which counts for more later on.

        With shorter windows, or a loss on every step, the network turns greedy and the solve slows down.
        """
        detached: dict[str, Any] = {
            name: value.detach() for name, value in vars(self.state).items() if torch.is_tensor(value)
        }
        state, last = replace(self.state, **detached), self.solver.iterations
        # The first window is the short one, so that the last ends on the final image.
        steps = (last - state.iteration) % window or window
        *_, self.state = islice(self.solver.iterate_on(self.problem, state), steps)
        return 2 * self.state.iteration / last * log_error(self.state.image, self.truth)

    def goes_on(self) -> bool:
        healthy = energy(self.state.image - self.truth) < energy(self.truth)
        return self.state.iteration < self.solver.iterations and bool(healthy.all())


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

    def on_train_start(self) -> None:
        self.solves: list[Solve] = []

    def training_step(self, batch: tuple[Tensor, int], batch_idx: int) -> Tensor:
        truth, rng = batch[0], np.random.default_rng(batch[1])
        # Two patches are too few for batch norm's statistics.
        self.network.train(not isinstance(self.network, BinnedDnCNN))
        self.solves = [solve for solve in self.solves if solve.goes_on()]
        self.solves.append(self._start_solve(rng, truth))
        few = truth[:, :_WHITE_NOISE_FRAMES] if truth.ndim == 4 else truth
        on_white_noise = log_error(self.network(*with_white_noise(rng, few, *WHITE_NOISE_RANGE)), few)
        losses = torch.stack([solve.advance(self.WINDOW) for solve in self.solves])
        self.log("loss", losses.mean(), prog_bar=True)
        return losses.sum() + _WHITE_NOISE_WEIGHT * on_white_noise

    def _start_solve(self, rng: Generator, truth: Tensor) -> Solve:
        with torch.autocast(self.device.type, enabled=False):
            problem, truth = random_problem(rng, truth)
        solver = self._random_solver(rng, problem)
        return Solve(truth, problem, solver, solver.start(problem))

    def _random_solver(self, rng: Generator, problem: Problem) -> DDVAMPPlusPlus:
        network, has_coils = self.network, isinstance(problem.operator, MultiCoil)
        if rng.random() < self.FAST_SHARES[has_coils]:
            return UnguardedSolver(network, **(_FAST_WITH_COILS if has_coils else _FAST))
        span = _ITERATIONS_ONE_COIL if isinstance(problem.operator, SingleCoil) else _ITERATIONS_SEVERAL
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

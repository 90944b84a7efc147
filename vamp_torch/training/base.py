"""What the Lightning modules share: the optimiser, its schedule and the loss."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, Self

import lightning
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from vamp_torch.batch import energy, times
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.errors import InputError, require
from vamp_torch.simulation.synthesis import white_noise
from vamp_torch.solvers import DDVAMPPlusPlus, Problem, VAMPState
from vamp_torch.training.carried import Carried
from vamp_torch.training.muon import Muon
from vamp_torch.training.plain_batches import as_patches
from vamp_torch.training.trial import takes_only_real_images, warn_unless_it_beats_zero_filling

_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.6
# Without this floor on the mean squared error, the easiest patches would dominate the gradient.
_LEAST_ERROR = 3e-5
_BYTES_FOR_A_BATCH, _MOST_GROWTH = 3 * 2**29, 16
WHITE_NOISE_RANGE = (3.0, 100.0)  # sigmas over 255, for a network that takes any level


class DenoiserTraining(lightning.LightningModule):
    """The base of the modules that train a denoiser. It holds the network, the optimiser and its schedule.

    The optimiser is Muon (Jordan et al. 2024). Its learning rate rises for 50 steps, is constant until 40%
    of the run, and then falls to zero. Each step logs its `loss`.

    Any `DataLoader` of clean images can feed it. A batch is a real or complex tensor of (batch, H, W) or
    (batch, 1, H, W) in any units, or a tuple that starts with one. Each image is scaled to a peak between
    0.5 and 1. Some batches are made real and the others get a random phase, so that the network learns both
    kinds. `training_step` then gets the images and a seed for its own random numbers. If the class defines
    `simulate`, its result comes third. A `DenoiserDataModule` runs that in its workers.

    Args:
        network: A `BinnedDnCNN`, a network from `load_denoiser`, or any module that is called as
            `network(noisy, sigma)`. It is trained in place, and left in evaluation mode.
        steps: The length of the learning rate's schedule. The default is the length of the `Trainer`'s run.
        learning_rate: Its highest value. The default is 2e-3, or 3e-4 for fine-tuning.
        fine_tuning: Whether the network is trained already. One from `load_denoiser` always counts as such.
        may_round: Has no effect. The int16 kernel rounds too little for a network to need training for it.

    Raises:
        InputError: If an argument is out of range, a batch does not hold images, or the run has no end.

    Warns:
        UserWarning: If the trained network is no better than zero-filling on a simulated test scan.
    """

    STAGE: ClassVar[str]
    PATCH_SHAPES: ClassVar[tuple[tuple[int, int], ...]]
    REAL_SHARE: ClassVar[float]  # of the batches of patches
    BATCH_SIZE: ClassVar[int]  # on a CPU
    GROWS_ON_A_GPU: ClassVar[bool] = True
    LEARNING_RATES: ClassVar[tuple[float, float]] = (2e-3, 3e-4)  # for a new network, and for fine-tuning
    tests_last_weights = True

    def __init__(
        self,
        network: nn.Module,
        *,
        steps: int | None = None,
        learning_rate: float | None = None,
        fine_tuning: bool = False,
        may_round: bool = False,
    ) -> None:
        super().__init__()
        has_weights = isinstance(network, nn.Module) and bool(list(network.parameters()))
        require(has_weights, "`network`", network, "a module that has weights, such as a `BinnedDnCNN`")
        require(steps is None or steps >= 1, "`steps`", steps, "1 or more")
        require(learning_rate is None or learning_rate > 0, "`learning_rate`", learning_rate, "more than 0")
        if isinstance(network, TunedNetwork):
            network, fine_tuning = network.network.requires_grad_(), True
        self.network: Any = network
        self.network.to(memory_format=torch.channels_last)
        self.steps, self._follows_trainer = steps or 0, steps is None
        self.learning_rate = learning_rate or self.LEARNING_RATES[fine_tuning]
        self.fine_tuning = fine_tuning

    @classmethod
    def simulate(cls, rng: Generator, images: Tensor) -> Any:
        """The work on a batch that the host does before its step, or None."""

    @classmethod
    def with_simulation(cls, images: Tensor, seed: int) -> tuple[Any, ...]:
        simulated = cls.simulate(np.random.default_rng([seed, 1]), images)
        return (images, seed) if simulated is None else (images, seed, simulated)

    @classmethod
    def batch_size_on(cls, device: torch.device) -> int:
        """A GPU would mostly wait for the launches of a CPU's batch."""
        if device.type != "cuda" or not cls.GROWS_ON_A_GPU:
            return cls.BATCH_SIZE
        factor = torch.cuda.get_device_properties(device).total_memory // _BYTES_FOR_A_BATCH
        return cls.BATCH_SIZE * max(1, min(factor, _MOST_GROWTH))

    def identity(self) -> list[object]:
        """What a resumed run must have in common with the saved one."""
        return [self.STAGE]

    def setup(self, stage: str) -> None:
        self.network.train()
        if self._follows_trainer:
            steps = self.trainer.estimated_stepping_batches
            if not 0 < steps < math.inf:
                raise InputError("The learning rate's schedule needs an end. Give the `Trainer` max_steps.")
            self.steps = int(steps)

    def on_train_end(self) -> None:
        self.network.eval()
        if self.tests_last_weights and self.trainer.is_global_zero:
            warn_unless_it_beats_zero_filling(self.network)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if not self.trainer.training:
            return batch
        if isinstance(batch, Sequence) and len(batch) in (2, 3) and isinstance(batch[1], int):
            return batch if len(batch) == 3 else self.with_simulation(*batch)
        # Ranks that were seeded alike must still draw different noise.
        rng = np.random.default_rng([int(torch.randint(2**31, ())), self.global_rank])
        real_share = 1 if takes_only_real_images(self.network) else self.REAL_SHARE
        return self.with_simulation(as_patches(rng, batch, real_share), int(rng.integers(2**31)))

    def configure_optimizers(self) -> Any:
        optimiser = Muon(self.parameters(), lr=self.learning_rate, weight_decay=0.1)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: self.rate_factor(step))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A resumed run follows the learning rate and length that it is given now, not the saved ones."""
        has_our_schedule = type(self).configure_optimizers is DenoiserTraining.configure_optimizers
        if has_our_schedule and self.steps and "lr_schedulers" in checkpoint:
            checkpoint["lr_schedulers"][0]["base_lrs"] = [self.learning_rate]
            for group in checkpoint["optimizer_states"][0]["param_groups"]:
                group["lr"] = self.learning_rate * self.rate_factor(checkpoint["global_step"])

    def rate_factor(self, step: int) -> float:
        """Up, level, then straight down to zero. A run can be lengthened while it is still level."""
        return max(0, min(1, (step + 1) / _WARM_UP_STEPS, (1 - step / self.steps) / _DECAY_SHARE))


class UnguardedSolver(DDVAMPPlusPlus):
    """A poor network still needs a gradient, which the zero-filled image of a failed solve lacks."""

    def has_diverged(self, problem: Problem, state: VAMPState) -> Tensor:
        return torch.zeros_like(problem.scale, dtype=torch.bool)

    def solve_for_training(self, problem: Problem, window: int) -> Tensor:
        """The final image, whose gradient reaches back through only the last `window` iterations."""
        states = self.iterate_on(problem)
        with torch.no_grad():
            deque(islice(states, max(0, self.iterations - window)), maxlen=0)
        # Autocast would otherwise keep the weights that it cast while no gradient was wanted.
        torch.clear_autocast_cache()
        *_, state = states
        return state.image


def log_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """The log of each item's squared error, so that easy and hard ones count alike in a mean."""
    return (energy(estimate - truth) / truth[0].numel() + _LEAST_ERROR).log()


@dataclass(frozen=True)
class WhiteNoise(Carried):
    noise: Tensor
    draws: Tensor  # from 0 to 1, which place each item's level

    @classmethod
    def like(cls, rng: Generator, clean: Tensor) -> Self:
        return cls(white_noise(rng, clean), torch.from_numpy(rng.random(len(clean), np.float32)))

    def added_to(self, clean: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
        """Noisy patches and their sigmas, whose logs are uniform between `low` and `high` over 255."""
        sigma = low / 255 * (high / low) ** self.draws
        return clean + times(sigma, self.noise), sigma

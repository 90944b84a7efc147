"""What the Lightning modules share: the optimiser, its schedule and the loss."""

from typing import Any, ClassVar

import lightning
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.batch import energy, times
from vamp_torch.denoisers.checkpoint import Network
from vamp_torch.simulation.synthesis import log_uniform, white_noise
from vamp_torch.solvers import DDVAMPPlusPlus, Problem, VAMPState
from vamp_torch.training.muon import Muon

_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.6
# Without this floor on the mean squared error, the easiest patches would dominate the gradient.
_LEAST_ERROR = 3e-5
WHITE_NOISE_RANGE = (3.0, 100.0)  # sigmas over 255, for a network that takes any level


class DenoiserTraining(lightning.LightningModule):
    STAGE: ClassVar[str]
    PATCH_SHAPES: ClassVar[tuple[tuple[int, int], ...]]
    REAL_SHARE: ClassVar[float]  # of the batches of patches
    BATCH_SIZE: ClassVar[int]

    def __init__(
        self,
        network: Network,
        *,
        steps: int,
        learning_rate: float,
        fine_tuning: bool = False,
        may_round: bool = False,
    ) -> None:
        super().__init__()
        self.network, self.steps, self.learning_rate = network, steps, learning_rate
        self.fine_tuning, self.may_round = fine_tuning, may_round
        self.network.to(memory_format=torch.channels_last)

    def configure_optimizers(self) -> Any:
        optimiser = Muon(self.parameters(), lr=self.learning_rate, weight_decay=0.1)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: self.rate_factor(step))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A resumed run follows the learning rate and length that it is given now, not the saved ones."""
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


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The mean over items of the log of the squared error, so that easy and hard ones count alike."""
    return (energy(estimate - truth) / truth[0].numel() + _LEAST_ERROR).log().mean()


def with_white_noise(rng: Generator, clean: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Noisy patches and their sigmas, drawn between `low` and `high` over 255."""
    sigma = torch.tensor([log_uniform(rng, low, high) / 255 for _ in clean], device=clean.device)
    return clean + times(sigma, white_noise(rng, clean)), sigma

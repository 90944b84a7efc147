"""Training the networks behind the error map, on what the engine makes of simulated scans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from vamp_torch.denoisers.error_network import ErrorNetwork
from vamp_torch.engine.error_map import FEATURE_FLOOR, SECOND_SOLVE
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.error_examples import Example

_CROP = 64
_FLOOR = 1e-3  # of squared errors, in the network's units
# A solver without a denoiser solves the mirrored problem alike, which leaves those features at their floor.
_ALIKE_SHARE = 0.08
_JITTER = 0.5  # the largest deviation, in the natural log of a power


class ErrorTraining(DenoiserTraining):
    """By Gaussian likelihood, whose best variance is the mean squared error.

    It ends by setting the level, so that the share `covered` of the `unseen` scans get at least their true
    error. Too low a one misleads most.
    """

    STAGE = "errors"
    BATCH_SIZE = 12
    LEARNING_RATES = (3e-3, 3e-3)
    tests_last_weights = False

    def __init__(
        self, network: ErrorNetwork, fitted: Sequence[Example], unseen: Sequence[Example], covered: float
    ) -> None:
        super().__init__(network)
        self._fitted, self._unseen, self._covered = fitted, unseen, covered

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Crops(self._fitted, self.trainer.max_steps * self.BATCH_SIZE), self.BATCH_SIZE)

    def on_before_batch_transfer(self, batch: Tensor, dataloader_idx: int) -> Tensor:
        return batch

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        variances = self.network(_jittered(batch[:, :-1])).clamp(-12, 10).exp() + _FLOOR
        # A softened tail keeps one wild crop from deciding a step.
        loss = (variances.log() + 100 * ((batch[:, -1] + _FLOOR) / variances / 100).asinh()).mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    @torch.no_grad()
    def on_train_end(self) -> None:
        super().on_train_end()
        predicted = [self.network(each[None].to(self.device).float()).exp().sum() for each, _ in self._unseen]
        misses = (
            torch.stack([squares.sum() for _, squares in self._unseen]) / torch.stack(predicted).cpu()
        ).log()
        shift = misses.quantile(self._covered)
        self.network.tail.bias += shift.item()
        self.median_miss = (misses - shift).abs().median().item() * 10 / np.log(10)  # in dB


def _jittered(features: Tensor) -> Tensor:
    """With a random offset on each, since their levels differ between simulated and real scans.

    The first is left alone, because the prediction is relative to it.
    """
    offsets = torch.randn_like(features[:, :, :1, :1]) * torch.rand_like(features[:, :1, :1, :1])
    offsets[:, 0] = 0
    return features + _JITTER * offsets


class _Crops(Dataset[Tensor]):
    """Of the features, with the squared errors as a last channel."""

    def __init__(self, examples: Sequence[Example], count: int) -> None:
        self.examples, self.count = examples, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Tensor:
        rng = np.random.default_rng(index)
        features, squares = self.examples[int(rng.integers(len(self.examples)))]
        both = torch.cat([features, squares[None]])
        top, left = (int(rng.integers(size - _CROP + 1)) for size in both.shape[1:])
        both = both[:, top : top + _CROP, left : left + _CROP].rot90(int(rng.integers(4)), (1, 2))
        if rng.random() < _ALIKE_SHARE:
            both[SECOND_SOLVE] = np.log(FEATURE_FLOOR)
        return both.flip(1) if rng.random() < 0.5 else both

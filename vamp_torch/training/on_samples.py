"""Fine-tuning on undersampled scans alone: solve without some samples, and learn to predict them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.errors import InputError
from vamp_torch.settings.presets import PRESETS
from vamp_torch.training.base import DenoiserTraining, UnguardedSolver
from vamp_torch.training.held_out_samples import Measurement, UnseenSamples, load_measurement

_HELD_OUT_SHARE = 0.25
_STRIP = 48
_WINDOW = 4  # last iterations, which a gradient reaches back through


class SplitMeasurements(Dataset[list[dict[str, Any]]]):
    """Item i is a batch of measurements, each with a mask of samples to predict. It depends only on i."""

    def __init__(
        self, files: Sequence[Path], validating: Collection[Path], batch_size: int, seed: int
    ) -> None:
        self.files, self.validating, self.batch_size, self.seed = files, validating, batch_size, seed

    def __getitem__(self, index: int) -> list[dict[str, Any]]:
        rng, batch = np.random.default_rng([self.seed, index]), []
        for choice in rng.integers(len(self.files), size=self.batch_size):
            measurement = load_measurement(self.files[choice])
            if self.files[choice] in self.validating:
                measurement = replace(
                    measurement, mask=measurement.mask & ~UnseenSamples.reserved(measurement)
                )
            measurement = measurement.strip(rng, _STRIP)
            batch.append({**vars(measurement), "held_out": measurement.draw(rng, _HELD_OUT_SHARE)})
        return batch


class SampleTraining(DenoiserTraining):
    """Fine-tunes a denoiser on undersampled scans, with no true image (SSDU, Yaman et al. 2020).

    Each step solves a slice without a quarter of its lines, points or shots. The loss is the log of the
    relative squared error with which the image predicts those.

    The arguments are those of `DenoiserTraining`, but the learning rate defaults to 1e-4. The network must
    be trained already, and the batches must come from a `DenoiserDataModule`.
    """

    STAGE = "samples"
    BATCH_SIZE, GROWS_ON_A_GPU = 1, False
    LEARNING_RATES = (1e-4, 1e-4)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        is_split = isinstance(batch, list) and isinstance(batch[0], dict) and "held_out" in batch[0]
        if self.trainer.training and not is_split:
            raise InputError("`SampleTraining` learns from calibrated scans. Give it a `DenoiserDataModule`.")
        return batch

    def training_step(self, batch: list[dict[str, Any]], batch_idx: int) -> Tensor:
        self.network.train(not isinstance(self.network, BinnedDnCNN))
        loss = torch.stack([self._loss(**item) for item in batch]).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(batch))
        return loss

    def _loss(self, held_out: Tensor, **fields: Any) -> Tensor:
        measurement = Measurement(**fields)
        solver = UnguardedSolver(self.network, **PRESETS["fast"].solvers["dd-vamp++"])
        problem = measurement.problem(measurement.mask & ~held_out)
        image = solver.solve_for_training(problem, _WINDOW)
        return (measurement.misfit(image, held_out) + 1e-12).log().mean()

"""Training on white Gaussian noise, as in the paper."""

import warnings
from typing import Any

from numpy.random import Generator
from torch import Tensor, nn

from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.training.base import WHITE_NOISE_RANGE, DenoiserTraining, WhiteNoise, log_errors

_SHARED_SHARE = 0.5


class NoiseTraining(DenoiserTraining):
    """Trains a denoiser on white Gaussian noise, as the paper does. The loss is the log of the squared error.

    A new `BinnedDnCNN` trains one network for the first half of the steps, and copies it to every bin.
    Each later step trains one bin. One that has had any training skips that half, so its bins are kept.
    Any other network meets sigmas from 3/255 to 100/255. After the first half the network is in evaluation
    mode, which freezes batch norm.

    The arguments and the batches are those of `DenoiserTraining`.
    """

    STAGE = "noise"
    PATCH_SHAPES = ((48, 48),)
    BATCH_SIZE = 16
    REAL_SHARE = 0.4

    @classmethod
    def simulate(cls, rng: Generator, images: Tensor) -> WhiteNoise:
        return WhiteNoise.like(rng, images)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        is_trained = isinstance(self.network, BinnedDnCNN) and not _is_surely_new(self.network)
        self.shared_steps = 0 if self.fine_tuning or is_trained else int(_SHARED_SHARE * self.steps)
        if isinstance(self.network, BinnedDnCNN) and (highest := self.network.bins[-1]) <= 1:
            warnings.warn(
                f"The bins end at a sigma of {highest:g}/255, so the network will see almost no noise. "
                "Give their edges as sigma times 255, such as 0, 20, 80.",
                stacklevel=2,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["shared_steps"] = self.shared_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.shared_steps = checkpoint["shared_steps"]  # a longer run must not overwrite the trained bins

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # Real and complex batches have unlike statistics, so the weights must end up fitted to frozen ones.
        self.network.train(self.global_step < self.shared_steps)
        # Copying at every shared step makes each checkpoint on the way usable in every bin.
        if isinstance(self.network, BinnedDnCNN) and 0 < self.global_step <= self.shared_steps:
            for network in self.network.networks[1:]:
                network.load_state_dict(self.network.networks[0].state_dict())

    def training_step(self, batch: tuple[Tensor, int, WhiteNoise], batch_idx: int) -> Tensor:
        clean, _, noise = batch
        if isinstance(self.network, BinnedDnCNN):
            index, (low, high) = self._bin_to_train(self.network.bins)
            denoised = self.network.networks[index](*noise.added_to(clean, low, high))
        else:
            denoised = self.network(*noise.added_to(clean, *WHITE_NOISE_RANGE))
        loss = log_errors(denoised, clean).mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def _bin_to_train(self, edges: tuple[float, ...]) -> tuple[int, tuple[float, float]]:
        if self.global_step < self.shared_steps:
            return 0, WHITE_NOISE_RANGE
        index = self.global_step % (len(edges) - 1)
        return index, (edges[index] or edges[1] / 5, edges[index + 1])


def _is_surely_new(network: BinnedDnCNN) -> bool:
    """Batch norm alone starts from known values, which any training or loading of weights changes."""
    norms = [layer for layer in network.modules() if isinstance(layer, nn.BatchNorm2d)]
    ones = (values for norm in norms for values in (norm.weight, norm.running_var))
    return bool(norms) and all(values is not None and bool((values == 1).all()) for values in ones)

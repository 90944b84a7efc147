"""Lightning modules that train denoisers, and a data module that feeds them from files."""

from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.data import DenoiserDataModule
from vamp_torch.training.on_iterates import FastIterateTraining, IterateTraining
from vamp_torch.training.on_noise import NoiseTraining
from vamp_torch.training.on_samples import SampleTraining

__all__ = [
    "DenoiserDataModule",
    "DenoiserTraining",
    "FastIterateTraining",
    "IterateTraining",
    "NoiseTraining",
    "SampleTraining",
]

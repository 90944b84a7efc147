# Where each name lives, for `lazy_loader`, type checkers and the API reference.

from .base import DenoiserTraining as DenoiserTraining
from .data import DenoiserDataModule as DenoiserDataModule
from .on_iterates import FastIterateTraining as FastIterateTraining
from .on_iterates import IterateTraining as IterateTraining
from .on_noise import NoiseTraining as NoiseTraining
from .on_samples import SampleTraining as SampleTraining
from .on_scans import ScanTraining as ScanTraining
from .on_series import SeriesTraining as SeriesTraining

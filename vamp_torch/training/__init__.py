"""Lightning modules that train denoisers, and a data module that feeds them from files."""

import lazy_loader

# The names load on first use, so that a process that only cuts patches does not import Lightning.
__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)

__all__ = [
    "DenoiserDataModule",
    "DenoiserTraining",
    "FastIterateTraining",
    "IterateTraining",
    "NoiseTraining",
    "SampleTraining",
    "ScanTraining",
    "SeriesTraining",
]

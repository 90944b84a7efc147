"""Lightning modules that train denoisers, and a data module that feeds them from files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

# They load on first use, so that a process that only cuts patches does not import Lightning.
_HOMES = {
    "DenoiserDataModule": "data",
    "DenoiserTraining": "base",
    "FastIterateTraining": "on_iterates",
    "IterateTraining": "on_iterates",
    "NoiseTraining": "on_noise",
    "SampleTraining": "on_samples",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

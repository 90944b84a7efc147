"""What a user can choose, and the solver that follows from it."""

import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import torch

from vamp_torch import solvers
from vamp_torch.denoisers import Denoiser, load_denoiser
from vamp_torch.denoisers.loading import fingerprint
from vamp_torch.errors import InputError, require
from vamp_torch.pipeline.presets import PRESETS
from vamp_torch.pipeline.settings_file import read_settings_file

SOLVERS: dict[str, type[solvers.Solver[Any]]] = {
    "dd-vamp++": solvers.DDVAMPPlusPlus,
    "dd-vamp": solvers.DDVAMP,
    "d-vamp": solvers.DVAMP,
    "pnp-admm": solvers.PnPADMM,
    "pnp-admm-pr": solvers.PnPADMMPR,
    "amp": solvers.AMP,
    "d-amp": solvers.DAMP,
    "bm3d-amp-mri": solvers.BM3DAMPMRI,
    "vd-amp": solvers.VDAMP,
    "l1-wavelet": solvers.L1Wavelet,
    "zero-filled": solvers.ZeroFilled,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `reconstruct`. A flag overrides the settings file, which overrides the preset."""

    solver: str = "dd-vamp++"
    preset: str = "quality"
    denoiser: str | Path | Denoiser | None = None
    iterations: int | None = None
    real: bool = False
    noise_variance: float | None = None
    settings: str | Path | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    device: str | torch.device = "auto"
    batch_size: int | None = None
    precision: str = "auto"

    def __post_init__(self) -> None:
        require(self.solver in SOLVERS, "The solver", self.solver, f"one of {', '.join(SOLVERS)}")
        require(self.preset in PRESETS, "The preset", self.preset, f"one of {', '.join(PRESETS)}")
        require(
            self.batch_size is None or self.batch_size >= 1, "The batch size", self.batch_size, "1 or more"
        )
        variance = self.noise_variance
        require(variance is None or 0 <= variance < math.inf, "The noise variance", variance, "0 or more")

    def solver_options(self) -> dict[str, Any]:
        options = dict(PRESETS[self.preset].solvers.get(self.solver, {}))
        if self.settings is not None:
            tuned = read_settings_file(Path(self.settings))["solvers"]
            if self.solver not in tuned:
                raise InputError(f"{self.settings} has nothing for {self.solver}. Tune that solver first.")
            options |= tuned[self.solver]
        options |= self.options
        known = [name for name in self._parameters() if name not in ("denoiser", "probabilities")]
        if self.iterations is not None and "iterations" in known:
            options["iterations"] = self.iterations
        if unknown := [name for name in options if name not in known]:
            remedy = f"It has {', '.join(known)}." if known else "It has none."
            raise InputError(f"{self.solver} has no option {unknown[0]!r}. {remedy}")
        for name, value in options.items():
            annotation = self._parameters()[name].annotation
            if not _suits(value, annotation):
                wanted = inspect.formatannotation(annotation)
                raise InputError(f"The option {name} of {self.solver} cannot be {value!r}. Give {wanted}.")
        return options

    def chosen_denoiser(self) -> str | Path | Denoiser | None:
        """None for a solver that has a denoiser of its own, or needs none."""
        parameter = self._parameters().get("denoiser")
        if parameter is None and self.denoiser is not None:
            raise InputError(f"{self.solver} takes no denoiser. Leave it out, or choose another solver.")
        if self.denoiser is None and parameter is not None and parameter.default is parameter.empty:
            return PRESETS[self.preset].denoiser
        return self.denoiser

    def build_solver(self) -> solvers.Solver[Any]:
        denoiser, options = self.chosen_denoiser(), self.solver_options()
        if self.settings is not None:
            tuned_with = read_settings_file(Path(self.settings)).get("denoisers", {}).get(self.solver)
            if tuned_with not in (None, self.record()["denoiser"]):
                message = f"{self.settings} was tuned with {tuned_with}. Give that --denoiser, or tune again."
                warnings.warn(message, stacklevel=2)
        if isinstance(denoiser, str | Path):
            denoiser = load_denoiser(denoiser, precision=self.precision)
        return SOLVERS[self.solver](**(options if denoiser is None else {**options, "denoiser": denoiser}))

    def record(self) -> dict[str, Any]:
        """Everything that decides the image, as JSON values to store with it."""
        denoiser = self.chosen_denoiser()
        return {
            "solver": self.solver,
            "preset": self.preset,
            "denoiser": fingerprint(denoiser) if isinstance(denoiser, str | Path) else denoiser and "custom",
            "options": self.solver_options(),
            "real": self.real,
            "noise_variance": self.noise_variance,
            "precision": self.precision,
        }

    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(SOLVERS[self.solver]).parameters


def _suits(value: Any, annotation: Any) -> bool:
    """Whether an option, which may come from a flag or a file, has the type that its solver declares."""
    if get_origin(annotation) is Literal:
        return value in get_args(annotation)
    if get_args(annotation):
        return any(_suits(value, choice) for choice in get_args(annotation))
    if annotation is float:
        return isinstance(value, Real) and math.isfinite(value)
    return isinstance(value, Integral if annotation is int else annotation)

"""What a user can choose, and the solver that follows from it."""

import functools
import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np
import torch

from vamp_torch import solvers
from vamp_torch.denoisers import Denoiser, SeriesPrior, load_denoiser
from vamp_torch.denoisers.hints import takes_frames
from vamp_torch.denoisers.loading import file_stamp, fingerprint
from vamp_torch.errors import InputError, require
from vamp_torch.io.guards import quoted
from vamp_torch.sampling.encoding import Encoding, OperatorOptions
from vamp_torch.scan.tensors import AnyArray, on_host
from vamp_torch.settings.presets import PRESETS, SERIES_NETWORKS
from vamp_torch.settings.tuned import read_settings_file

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
    "cg-sense": solvers.CGSense,
    "zero-filled": solvers.ZeroFilled,
}
Kind = Literal["with_coils", "when_easy", "for_series"]
_LARGEST_SIGMA = 2
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "a name", type(None): "none"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The method's keywords of `reconstruct`, which describes them. They are `recon`'s flags too."""

    solver: str | solvers.Solver[Any] = "dd-vamp++"
    preset: str = "quality"
    denoiser: str | Path | Denoiser | None = None
    iterations: int | None = None
    real: bool = False
    noise_variance: float | AnyArray | None = None
    settings: str | Path | None = None
    options: Mapping[str, Any] | None = None
    device: str | torch.device = "auto"
    batch_size: int | None = None
    precision: str = "auto"
    error_map: bool = False
    frames: str = "joint"
    noise_reduction: float = 0
    intensity_correction: bool = False

    def __post_init__(self) -> None:
        self._check_solver()
        for name, value, choices in (
            ("The preset", self.preset, PRESETS),
            ("The choice for frames", self.frames, ("joint", "alone")),
        ):
            require(isinstance(value, str) and value in choices, name, value, f"one of {', '.join(choices)}")
        size, strength = self.batch_size, self.noise_reduction
        is_size = size is None or (isinstance(size, Integral) and size >= 1)
        require(is_size, "The batch size", size, "1 or more")
        is_strength = isinstance(strength, Real) and 0 <= strength <= 1
        require(is_strength, "The noise reduction", strength, "a number from 0 to 1")
        require(
            isinstance(self.settings, str | Path | None),
            "settings",
            self.settings,
            "the path of a file that `tune` wrote, or put a dictionary in `options`",
        )
        is_mapping = isinstance(self.options, Mapping | None)
        require(is_mapping, "options", self.options, "a dictionary of the solver's options")
        is_denoiser = isinstance(self.denoiser, str | Path | None) or callable(self.denoiser)
        require(is_denoiser, "The denoiser", self.denoiser, "a name, a path or a function of (noisy, sigma)")
        require(isinstance(self.precision, str), "The precision", self.precision, "auto, fp32, bf16 or fp16")
        self.noise_variances()

    def _check_solver(self) -> None:
        solver = self.solver
        if isinstance(solver, type) and issubclass(solver, solvers.Solver):
            raise InputError(f"The solver is a class. Give an instance, as {solver.__name__}(...).")
        if not isinstance(solver, solvers.Solver):
            is_known = isinstance(solver, str) and solver in SOLVERS
            require(is_known, "The solver", solver, f"one of {', '.join(SOLVERS)}")
            return
        for name in ("denoiser", "iterations", "settings", "options", "precision"):
            if getattr(self, name) not in (None, {}, "auto"):
                raise InputError(
                    f"A `Solver` is used as it is, so `{name}` would have no effect. "
                    "Leave it out, or give the solver's name."
                )

    @classmethod
    def keywords(cls) -> list[str]:
        return [each.name for each in fields(cls)]

    @property
    def solver_class(self) -> type[solvers.Solver[Any]]:
        return SOLVERS[self.solver] if isinstance(self.solver, str) else type(self.solver)

    @property
    def solver_name(self) -> str:
        return self.solver if isinstance(self.solver, str) else self.solver_class.__name__

    @property
    def runs_users_code(self) -> bool:
        return callable(self.denoiser) or not isinstance(self.solver, str)

    @property
    def joins_frames(self) -> bool:
        return self.frames == "joint" and self.solver_class.joins_frames

    @property
    def kinds(self) -> list[Kind]:
        """The kinds of scan that may get a solver of their own."""
        return [kind for kind in get_args(Kind) if kind != "for_series" or self.joins_frames]

    @property
    def operator_options(self) -> OperatorOptions:
        preset = PRESETS[self.preset]
        return OperatorOptions(
            self.real, preset.cg_steps, preset.lanczos_steps, preset.one_coil_keeps_samples
        )

    def noise_variances(self) -> np.ndarray | None:
        if self.noise_variance is None:
            return None
        values = on_host(self.noise_variance)
        is_valid = values.size and values.dtype.kind in "iuf" and (np.isfinite(values) & (values >= 0)).all()
        expected = "a number of 0 or more, or one for each slice"
        require(bool(is_valid), "The noise variance", self.noise_variance, expected)
        return values.astype(float).reshape(values.shape if values.size > 1 else ())

    def solver_options(self, kind: Kind | None = None) -> dict[str, Any]:
        """The preset's, then the preset's for that kind of scan, then the tuned ones, then the given ones."""
        if not isinstance(self.solver, str):
            return {"iterations": int(self.solver.iterations)}
        usual = PRESETS[self.preset].solvers.get(self.solver, {})
        options = usual | self._options_for(kind) | self._chosen_options()
        known = self._options()
        if unknown := [name for name in options if name not in known]:
            remedy = f"Its options are {', '.join(known)}." if known else "It has no options."
            raise InputError(f"{self.solver} has no option {unknown[0]!r}. {remedy}")
        for name, value in options.items():
            if not _suits(value, known[name].annotation):
                wanted = _in_words(known[name].annotation)
                raise InputError(f"The option {name} of {self.solver} cannot be {value!r}. Give {wanted}.")
        return options

    def describe_options(self) -> dict[str, str]:
        """Each option of the solver, with its value and the values that it takes."""
        values = {name: option.default for name, option in self._options().items()} | self.solver_options()
        return {
            name: f"{_shown(name, values[name]):<10} {_in_words(option.annotation)}"
            for name, option in self._options().items()
        }

    def chosen_denoiser(self, kind: Kind | None = None) -> str | Path | Denoiser | None:
        """None for a solver that has a denoiser of its own, or needs none."""
        if not isinstance(self.solver, str):
            return denoiser if callable(denoiser := getattr(self.solver, "denoiser", None)) else None
        parameter, denoiser = self._parameters().get("denoiser"), self.denoiser
        if parameter is None and denoiser is not None:
            raise InputError(f"{self.solver} takes no denoiser. Leave it out, or choose another solver.")
        if denoiser is None and parameter is not None and parameter.default is parameter.empty:
            denoiser = PRESETS[self.preset].denoiser
        if kind == "for_series" and isinstance(denoiser, str):
            return SERIES_NETWORKS.get(denoiser, denoiser)
        return denoiser

    def build_solver(
        self, device: torch.device | None = None, kind: Kind | None = None
    ) -> solvers.Solver[Any]:
        """With a `device`, weights are shared with other solvers there, so they must stay as they are."""
        if not isinstance(self.solver, str):
            return self.solver
        denoiser, options = self.chosen_denoiser(kind), self.solver_options(kind)
        if kind is None:
            self._warn_of_slips(options)
        if isinstance(denoiser, str | Path) and device is not None:
            denoiser = _shared_denoiser(denoiser, file_stamp(denoiser), self.precision, device)
        elif isinstance(denoiser, str | Path):
            denoiser = load_denoiser(denoiser, precision=self.precision)
        if kind == "for_series" and callable(denoiser) and not takes_frames(denoiser):
            denoiser = SeriesPrior(denoiser)
        solver = self.solver_class(**(options if denoiser is None else {**options, "denoiser": denoiser}))
        # A user's own module stays where it is.
        return solver if device is None or self.runs_users_code else solver.to(device)

    def record(self) -> dict[str, Any]:
        """Everything that decides the image, as JSON values to store with it."""
        variances, series = self.noise_variances(), self.chosen_denoiser("for_series")
        return {
            "solver": self.solver_name,
            "preset": self.preset,
            "denoiser": _label(self.chosen_denoiser()),
            "options": self.solver_options(),
            **{f"options_{kind}": options for kind in self.kinds if (options := self._options_for(kind))},
            **({"frames": "joint", "series_denoiser": _label(series)} if self.joins_frames else {}),
            "real": self.real,
            "noise_variance": None if variances is None else variances.tolist(),
            "precision": self.precision,
            **({"noise_reduction": float(self.noise_reduction)} if self.noise_reduction else {}),
            **({"intensity_correction": True} if self.intensity_correction else {}),
            **({"error_map": True} if self.error_map else {}),
        }

    def _options_for(self, kind: Kind | None) -> dict[str, Any]:
        """What the preset changes for a kind of scan, as far as the user has not chosen."""
        options = {} if kind is None else getattr(PRESETS[self.preset], kind).get(self.solver, {})
        chosen = self._chosen_options() if options else {}
        return {name: value for name, value in options.items() if name not in chosen}

    def _chosen_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {}
        if self.settings is not None:
            tuned = read_settings_file(Path(self.settings))["solvers"]
            if self.solver not in tuned:
                raise InputError(
                    f"{self.settings} has no options for {self.solver}, only for "
                    f"{quoted(tuned) or 'no solver'}. "
                    "Tune that solver first, or choose one of those with --solver."
                )
            options |= tuned[self.solver]
        options |= self.options or {}
        if self.iterations is not None and "iterations" in self._options():
            options["iterations"] = self.iterations
        return options

    def _warn_of_slips(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if name.endswith("sigma") and isinstance(value, float | int) and value > _LARGEST_SIGMA:
                message = (
                    f"{name} is {value:g}, which is far too much noise for an image that peaks near 1. "
                    f"Did you mean {value:g}/255?"
                )
                warnings.warn(message, stacklevel=3)
        if self.settings is not None:
            tuned_with = read_settings_file(Path(self.settings)).get("denoisers", {}).get(self.solver)
            if tuned_with not in (None, self.record()["denoiser"]):
                message = f"{self.settings} was tuned with {tuned_with}. Give that denoiser, or tune again."
                warnings.warn(message, stacklevel=3)

    def _options(self) -> dict[str, inspect.Parameter]:
        return {
            name: each
            for name, each in self._parameters().items()
            if name not in ("denoiser", "probabilities")
        }

    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.solver_class).parameters


def kinds_of(encoding: Encoding) -> list[Kind | None]:
    """The kind of scan that each of its slices is. None is one coil, which has the preset's own options."""
    if encoding.frames > 1 and encoding.frames_help:
        return ["for_series"] * len(encoding.samples)
    if encoding.coils == 1:
        return [None] * len(encoding.samples)
    return ["when_easy" if is_easy else "with_coils" for is_easy in encoding.is_easy()]


def _label(denoiser: str | Path | Denoiser | None) -> str | None:
    if denoiser is None:
        return None
    return fingerprint(denoiser) if isinstance(denoiser, str | Path) else "custom"


@functools.lru_cache(maxsize=4)
def _shared_denoiser(
    name: str | Path, _stamp: object, precision: str, device: torch.device
) -> torch.nn.Module:
    return load_denoiser(name, precision=precision).to(device)


def _in_words(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return " or ".join(get_args(annotation))
    return " or ".join(map(_in_words, get_args(annotation))) or _WORDS[annotation]


def _shown(name: str, value: Any) -> str:
    return (
        f"{255 * value:.4g}/255"
        if name.endswith("sigma") and isinstance(value, float)
        else str(value).lower()
    )


def _suits(value: Any, annotation: Any) -> bool:
    """Whether an option, which may come from a flag or a file, has the type that its solver declares."""
    if get_origin(annotation) is Literal:
        return value in get_args(annotation)
    if get_args(annotation):
        return any(_suits(value, choice) for choice in get_args(annotation))
    if annotation is float:
        return isinstance(value, Real) and math.isfinite(value)
    return isinstance(value, Integral if annotation is int else annotation)

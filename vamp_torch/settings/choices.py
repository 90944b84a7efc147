"""What a user can choose, and the solver that follows from it."""

import functools
import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import torch

from vamp_torch import solvers
from vamp_torch.denoisers import Denoiser, SeriesPrior, load_denoiser
from vamp_torch.denoisers.hints import takes_frames
from vamp_torch.denoisers.loading import file_stamp, fingerprint
from vamp_torch.errors import InputError, require
from vamp_torch.io.guards import quoted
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
    error_map: bool = False
    frames: str = "joint"
    noise_reduction: float = 0

    def __post_init__(self) -> None:
        for name, choices in (("solver", SOLVERS), ("preset", PRESETS), ("frames", ("joint", "alone"))):
            value = getattr(self, name)
            require(
                isinstance(value, str) and value in choices,
                "The choice for frames" if name == "frames" else f"The {name}",
                value,
                f"one of {', '.join(choices)}",
            )
        size, variance = self.batch_size, self.noise_variance
        require(
            size is None or (isinstance(size, Integral) and size >= 1), "The batch size", size, "1 or more"
        )
        is_level = variance is None or (isinstance(variance, Real) and 0 <= variance < math.inf)
        require(is_level, "The noise variance", variance, "one number, 0 or more")
        strength = self.noise_reduction
        require(
            isinstance(strength, Real) and 0 <= strength <= 1,
            "The noise reduction",
            strength,
            "a number from 0 to 1",
        )
        is_path = isinstance(self.settings, str | Path | None)
        require(
            is_path,
            "settings",
            self.settings,
            "the path of a file that `tune` wrote, or put a dictionary in `options`",
        )
        require(
            isinstance(self.options, Mapping), "options", self.options, "a dictionary of the solver's options"
        )
        is_denoiser = isinstance(self.denoiser, str | Path | None) or callable(self.denoiser)
        require(is_denoiser, "The denoiser", self.denoiser, "a name, a path or a function of (noisy, sigma)")
        require(isinstance(self.precision, str), "The precision", self.precision, "auto, fp32, bf16 or fp16")

    def solver_options(self) -> dict[str, Any]:
        options = dict(PRESETS[self.preset].solvers.get(self.solver, {}))
        if self.settings is not None:
            tuned = read_settings_file(Path(self.settings))["solvers"]
            if self.solver not in tuned:
                raise InputError(
                    f"{self.settings} has no options for {self.solver}, only for "
                    f"{quoted(tuned) or 'no solver'}. "
                    "Tune that solver first, or choose one of those with --solver."
                )
            options |= tuned[self.solver]
        options |= self.options
        known = self._options()
        if self.iterations is not None and "iterations" in known:
            options["iterations"] = self.iterations
        if unknown := [name for name in options if name not in known]:
            remedy = f"Its options are {', '.join(known)}." if known else "It has no options."
            raise InputError(f"{self.solver} has no option {unknown[0]!r}. {remedy}")
        for name, value in options.items():
            annotation = self._parameters()[name].annotation
            if not _suits(value, annotation):
                wanted = _in_words(annotation)
                raise InputError(f"The option {name} of {self.solver} cannot be {value!r}. Give {wanted}.")
        return options

    @property
    def solver_class(self) -> type[solvers.Solver[Any]]:
        return SOLVERS[self.solver]

    @property
    def runs_users_code(self) -> bool:
        return callable(self.denoiser)

    @property
    def joins_frames(self) -> bool:
        return self.frames == "joint" and self.solver_class.joins_frames

    @property
    def kinds(self) -> list[Kind]:
        """The kinds of scan that may get a solver of their own."""
        return [kind for kind in get_args(Kind) if kind != "for_series" or self.joins_frames]

    def for_kind(self, kind: Kind) -> "Settings":
        """With the preset's options for that kind of scan, unless any option was chosen."""
        options = getattr(PRESETS[self.preset], kind).get(self.solver)
        is_chosen = self.options or self.iterations is not None or self.settings is not None
        return replace(self, options=options) if options and not is_chosen else self

    def series_denoiser(self) -> str | Path | Denoiser | None:
        denoiser = self.chosen_denoiser()
        return SERIES_NETWORKS.get(denoiser, denoiser) if isinstance(denoiser, str) else denoiser

    def describe_options(self) -> dict[str, str]:
        """Each option of the solver, with its value and the values that it takes."""
        values = {name: option.default for name, option in self._options().items()} | self.solver_options()
        return {
            name: f"{_shown(name, values[name]):<10} {_in_words(option.annotation)}"
            for name, option in self._options().items()
        }

    def chosen_denoiser(self) -> str | Path | Denoiser | None:
        """None for a solver that has a denoiser of its own, or needs none."""
        parameter = self._parameters().get("denoiser")
        if parameter is None and self.denoiser is not None:
            raise InputError(f"{self.solver} takes no denoiser. Leave it out, or choose another solver.")
        if self.denoiser is None and parameter is not None and parameter.default is parameter.empty:
            return PRESETS[self.preset].denoiser
        return self.denoiser

    def build_solver(
        self, device: torch.device | None = None, *, for_series: bool = False
    ) -> solvers.Solver[Any]:
        """With a `device`, weights are shared with other solvers there, so they must stay as they are."""
        denoiser, options = self.chosen_denoiser(), self.solver_options()
        if for_series:
            denoiser = self.series_denoiser()
        else:
            self._warn_of_slips(options)
        if isinstance(denoiser, str | Path) and device is not None:
            denoiser = _shared_denoiser(denoiser, file_stamp(denoiser), self.precision, device)
        elif isinstance(denoiser, str | Path):
            denoiser = load_denoiser(denoiser, precision=self.precision)
        if for_series and callable(denoiser) and not takes_frames(denoiser):
            denoiser = SeriesPrior(denoiser)
        solver = self.solver_class(**(options if denoiser is None else {**options, "denoiser": denoiser}))
        # A user's own module stays where it is.
        return solver if device is None or self.runs_users_code else solver.to(device)

    def record(self) -> dict[str, Any]:
        """Everything that decides the image, as JSON values to store with it."""
        denoiser = self.chosen_denoiser()
        shorter = {f"options_{kind}": self.for_kind(kind) for kind in self.kinds}
        return {
            "solver": self.solver,
            "preset": self.preset,
            "denoiser": _label(denoiser),
            "options": self.solver_options(),
            **{name: dict(each.options) for name, each in shorter.items() if each is not self},
            **(
                {"frames": "joint", "series_denoiser": _label(self.series_denoiser())}
                if self.joins_frames
                else {}
            ),
            "real": self.real,
            "noise_variance": self.noise_variance,
            "precision": self.precision,
            **({"noise_reduction": float(self.noise_reduction)} if self.noise_reduction else {}),
            **({"error_map": True} if self.error_map else {}),
        }

    def _warn_of_slips(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if name.endswith("sigma") and value is not None and value > _LARGEST_SIGMA:
                message = (
                    f"{name} is {value:g}, which is far too much noise for an image that peaks near 1. "
                    f"Did you mean {value:g}/255?"
                )
                warnings.warn(message, stacklevel=3)
        if self.settings is not None:
            tuned_with = read_settings_file(Path(self.settings)).get("denoisers", {}).get(self.solver)
            if tuned_with not in (None, self.record()["denoiser"]):
                message = f"{self.settings} was tuned with {tuned_with}. Give that --denoiser, or tune again."
                warnings.warn(message, stacklevel=3)

    def _options(self) -> dict[str, inspect.Parameter]:
        return {
            name: each
            for name, each in self._parameters().items()
            if name not in ("denoiser", "probabilities")
        }

    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.solver_class).parameters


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
    return f"{255 * value:.4g}/255" if name.endswith("sigma") and value else str(value).lower()


def _suits(value: Any, annotation: Any) -> bool:
    """Whether an option, which may come from a flag or a file, has the type that its solver declares."""
    if get_origin(annotation) is Literal:
        return value in get_args(annotation)
    if get_args(annotation):
        return any(_suits(value, choice) for choice in get_args(annotation))
    if annotation is float:
        return isinstance(value, Real) and math.isfinite(value)
    return isinstance(value, Integral if annotation is int else annotation)

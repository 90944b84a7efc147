"""Settings around a solver that the user has built."""

from dataclasses import dataclass
from typing import Any

import torch

from vamp_torch.errors import InputError
from vamp_torch.settings.choices import Kind, Settings
from vamp_torch.solvers import Solver


@dataclass(frozen=True, kw_only=True)
class OwnSolverSettings(Settings):
    """`module` solves every kind of scan as it is. The preset decides only the calibration."""

    module: Solver[Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("denoiser", "iterations", "settings", "options", "precision"):
            if getattr(self, name) not in (None, {}, "auto"):
                raise InputError(
                    f"A `Solver` is used as it is, so `{name}` would have no effect. "
                    "Leave it out, or give the solver's name."
                )

    @property
    def solver_class(self) -> type[Solver[Any]]:
        return type(self.module)

    @property
    def runs_users_code(self) -> bool:
        return True

    def solver_options(self) -> dict[str, Any]:
        return {"iterations": int(self.module.iterations)}

    def for_kind(self, kind: Kind) -> Settings:
        return self

    def chosen_denoiser(self) -> Any:
        denoiser = getattr(self.module, "denoiser", None)
        return denoiser if callable(denoiser) else None

    def build_solver(self, device: torch.device | None = None, *, for_series: bool = False) -> Solver[Any]:
        return self.module

    def record(self) -> dict[str, Any]:
        return super().record() | {"solver": self.solver_class.__name__}


def settings_for(solver: str | Solver[Any], **choices: Any) -> Settings:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise InputError(f"The solver is a class. Give an instance, as {solver.__name__}(...).")
    if isinstance(solver, Solver):
        return OwnSolverSettings(module=solver, **choices)
    return Settings(solver=solver, **choices)

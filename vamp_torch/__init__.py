"""MRI reconstruction by Damped Denoising Vector AMP.

The public names are those below and those in `__all__` of `operators`, `denoisers` and `solvers`.
They load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vamp_torch._version import __version__
from vamp_torch.errors import DivergenceWarning, InputError

if TYPE_CHECKING:
    from vamp_torch.denoisers import load_denoiser
    from vamp_torch.operators import MultiCoil, SingleCoil
    from vamp_torch.pipeline.arrays import Result, reconstruct
    from vamp_torch.solvers import DDVAMPPlusPlus

__all__ = [
    "DDVAMPPlusPlus",
    "DivergenceWarning",
    "InputError",
    "MultiCoil",
    "Result",
    "SingleCoil",
    "__version__",
    "load_denoiser",
    "reconstruct",
]

_HOMES = {
    "DDVAMPPlusPlus": "solvers",
    "MultiCoil": "operators",
    "Result": "pipeline.arrays",
    "SingleCoil": "operators",
    "load_denoiser": "denoisers",
    "reconstruct": "pipeline.arrays",
}


def __getattr__(name: str) -> Any:
    if name in ("denoisers", "operators", "solvers"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

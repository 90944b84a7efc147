"""MRI reconstruction by Damped Denoising Vector AMP.

The public names are those below and those in `__all__` of `operators`, `denoisers`, `solvers`,
`metrics` and `training`. They load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vamp_torch._version import __version__
from vamp_torch.errors import DivergenceWarning, InputError, ScanWarning
from vamp_torch.flags import Flag

if TYPE_CHECKING:
    from vamp_torch.api.estimates import estimate_maps, estimate_noise_variance, load_solver
    from vamp_torch.api.files import Contents, read
    from vamp_torch.api.reconstruction import Reconstructor, reconstruct
    from vamp_torch.api.result import Result
    from vamp_torch.api.watching import Step
    from vamp_torch.denoisers import load_denoiser, save_denoiser
    from vamp_torch.operators import MultiCoil, NonCartesian, SingleCoil
    from vamp_torch.solvers import DDVAMPPlusPlus

__all__ = [
    "Contents",
    "DDVAMPPlusPlus",
    "DivergenceWarning",
    "Flag",
    "InputError",
    "MultiCoil",
    "NonCartesian",
    "Reconstructor",
    "Result",
    "ScanWarning",
    "SingleCoil",
    "Step",
    "__version__",
    "estimate_maps",
    "estimate_noise_variance",
    "load_denoiser",
    "load_solver",
    "read",
    "reconstruct",
    "save_denoiser",
]

_HOMES = {
    **dict.fromkeys(("Contents", "read"), "api.files"),
    **dict.fromkeys(("estimate_maps", "estimate_noise_variance", "load_solver"), "api.estimates"),
    **dict.fromkeys(("Reconstructor", "reconstruct"), "api.reconstruction"),
    **dict.fromkeys(("MultiCoil", "NonCartesian", "SingleCoil"), "operators"),
    **dict.fromkeys(("load_denoiser", "save_denoiser"), "denoisers"),
    "Result": "api.result",
    "Step": "api.watching",
    "DDVAMPPlusPlus": "solvers",
}


def __getattr__(name: str) -> Any:
    if name in ("denoisers", "metrics", "operators", "solvers", "training"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

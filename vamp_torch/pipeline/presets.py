"""Each preset's denoiser, and the options that it gives each solver. Sigmas are relative to the scale."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Preset:
    denoiser: str
    solvers: dict[str, dict[str, Any]]
    cg_steps: int
    virtual_coils: int


PRESETS = {
    "quality": Preset(
        "unet",
        {
            "dd-vamp++": {
                "iterations": 40,
                "first_sigma": 32 / 255,
                "sigma": 9 / 255,
                "probe_interval": 3,
                "cycle_views": True,
                "average": 10,
            }
        },
        cg_steps=4,
        virtual_coils=12,
    ),
    "fast": Preset(
        "unet",
        {"dd-vamp++": {"iterations": 12, "probe_interval": 3, "cycle_views": True, "average": 2}},
        cg_steps=3,
        virtual_coils=8,
    ),
    "paper": Preset(
        "dncnn",
        {
            "pnp-admm": {"iterations": 150, "sigma": 15 / 255},
            "pnp-admm-pr": {"iterations": 150, "sigma": 15 / 255},
            "dd-vamp": {"iterations": 150, "sigma": 50 / 255, "zeta": 0.3},
            "dd-vamp++": {
                "iterations": 150,
                "first_sigma": None,
                "least_sigma": 0,
                "sigma": 25 / 255,
                "switch": 20,
                "zeta": 0.3,
            },
            "bm3d-amp-mri": {"iterations": 150},
        },
        cg_steps=10,
        virtual_coils=12,
    ),
}

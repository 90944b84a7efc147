"""Each preset's denoiser, and the options that it gives each solver. Sigmas are relative to the scale."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Preset:
    denoiser: str
    solvers: dict[str, dict[str, Any]]
    cg_steps: int
    lanczos_steps: int
    lost_signal: float  # what coil compression may drop, in units of one coil's noise
    one_coil_keeps_samples: bool = True  # several always do
    # Options for some kinds of scan. Several coils resolve much of the aliasing themselves, so fewer calls
    # of the denoiser will do, and fewer still where they resolve most of it. So do the frames of a series.
    with_coils: dict[str, dict[str, Any]] = field(default_factory=dict)
    when_easy: dict[str, dict[str, Any]] = field(default_factory=dict)
    for_series: dict[str, dict[str, Any]] = field(default_factory=dict)


SERIES_NETWORKS = {"unet": "series-unet"}  # what takes a denoiser's place for frames that are solved together


PRESETS = {
    "quality": Preset(
        "unet",
        {
            "dd-vamp++": {
                "iterations": 20,
                "first_sigma": 60 / 255,
                "sigma": 13 / 255,
                "relaxation": 0.9,
                "probe_interval": 5,
                "cycle_views": True,
                "average": 4,
                "final_fit": True,
            }
        },
        cg_steps=4,
        lanczos_steps=6,
        lost_signal=0.25,
        with_coils={"dd-vamp++": {"iterations": 11, "probe_interval": 11, "average": 3}},
        when_easy={
            "dd-vamp++": {
                "iterations": 8,
                "switch": 5,
                "first_sigma": 50 / 255,
                "probe_interval": 8,
                "average": 3,
                "first_view": 3,
            }
        },
        for_series={
            "dd-vamp++": {
                "iterations": 12,
                "switch": 10,
                "probe_interval": 12,
                "average": 2,
                "relaxation": 0.95,
                "first_sigma": 45 / 255,
                "sigma": 8 / 255,
                "least_sigma": 6 / 255,
            }
        },
    ),
    "fast": Preset(
        "unet",
        {
            "dd-vamp++": {
                "iterations": 8,
                "switch": 7,
                "first_sigma": 80 / 255,
                "sigma": 16 / 255,
                "relaxation": 1,
                "probe_interval": 8,  # a probe at the last step would change nothing
                "cycle_views": True,
                "final_fit": True,
            }
        },
        cg_steps=4,
        lanczos_steps=4,
        lost_signal=1,
        when_easy={"dd-vamp++": {"iterations": 5, "switch": 4, "first_sigma": 50 / 255, "first_view": 3}},
        for_series={"dd-vamp++": {"iterations": 5, "switch": 4, "first_sigma": 45 / 255, "sigma": 11 / 255}},
    ),
    # From `vamp-torch tune` on the real tuning slices. The paper knows the noise variance, and our first
    # estimate of it can be ten times too high, so DD-VAMP++ and its warm-up refine it.
    "paper": Preset(
        "dncnn",
        {
            "pnp-admm": {"iterations": 150, "sigma": 15 / 255},
            "pnp-admm-pr": {"iterations": 150, "sigma": 5 / 255, "learn_noise": True},
            "dd-vamp": {"iterations": 150, "sigma": 100 / 255, "zeta": 0.3},
            "dd-vamp++": {
                "iterations": 150,
                "first_sigma": "auto",
                "least_sigma": 0,
                "sigma": 15 / 255,
                "switch": 20,
                "zeta": 0.15,
                "keep_dual": False,
                "learn_noise": True,
            },
            "bm3d-amp-mri": {"iterations": 150},
        },
        cg_steps=10,
        lanczos_steps=20,
        lost_signal=0.25,
        one_coil_keeps_samples=False,
    ),
}

"""What each of our changes buys: the default settings with one thing at a time taken away."""

from typing import Any

import torch
from support import Case, header, parser_with_data, row, runner, seconds

from vamp_torch import load_denoiser

CHANGES: dict[str, dict[str, Any]] = {
    "The default": {},
    "The binned DnCNN, trained on white noise": {"denoiser": "dncnn"},
    "A fixed level of 25/255 in the warm-up": {"options": {"first_sigma": None, "sigma": 25 / 255}},
    "No relaxation, and a start from zero": {"options": {"relaxation": 1, "from_zero": True}},
    "No DD-VAMP phase": {"options": {"switch": 20}},
    "No handover": {"options": {"handover": False}},
    "No rescaling of the dual": {"options": {"keep_dual": False}},
    "The paper's zeta rule": {"options": {"zeta": "auto"}},
    "No floor on the level": {"options": {"least_sigma": 0}},
    "No hints and no memory": {"denoiser": load_denoiser().forward},
    "No averaging": {"options": {"average": 1}},
    "No final fit": {"options": {"final_fit": False}},
    "A probe at every step": {"options": {"probe_interval": 1}},
    "fp32": {"precision": "fp32"},
}


def measure(case: Case, **settings: Any) -> tuple[float, float]:
    images, run = [], runner(case, **settings)
    time = seconds(lambda: images.append(run()), 1, warm_up=False)
    return case.median_nmse(torch.cat(images)), time


if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument(
        "--on-noise", help="the U-Net before its training on iterates, as train/unet.sh leaves it"
    )
    arguments = parser.parse_args()
    changes = CHANGES | (
        {"No training on iterates": {"denoiser": arguments.on_noise}} if arguments.on_noise else {}
    )
    knees, heads = (Case.read(arguments.data, name) for name in ("knee_real", "head_complex"))
    header("Change", "`knee_real --real`", "`head_complex`", "Seconds per slice")
    for name, settings in changes.items():
        (knee, knee_time), (head, head_time) = (
            measure(knees, real=True, **settings),
            measure(heads, **settings),
        )
        row(name, f"{knee:.2f}", f"{head:.2f}", f"{(knee_time + head_time) / (len(knees) + len(heads)):.2f}")

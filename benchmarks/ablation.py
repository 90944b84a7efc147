"""What each departure from the paper gains, and where the DD-VAMP phase pays in the default preset."""

import statistics
import warnings
from pathlib import Path
from typing import Any

import torch
from support import Case, header, parser_with_data, row, runner

from vamp_torch import load_denoiser
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.settings.presets import PRESETS
from vamp_torch.simulation.scans import simulate

DEFAULT = PRESETS["quality"]
CHANGES: dict[str, dict[str, Any]] = {
    "The default": {},
    "The binned DnCNN, trained on white noise": {"denoiser": "dncnn"},
    "No hints and no memory": {"denoiser": load_denoiser().forward},
    "A fixed level of 25/255 in the warm-up": {"options": {"first_sigma": None, "sigma": 25 / 255}},
    "No relaxation, and a start from zero": {"options": {"relaxation": 1, "from_zero": True}},
    # The averaging and the final fit stay.
    "No DD-VAMP phase": {"options": {"switch": DEFAULT.solvers["dd-vamp++"]["iterations"]}},
    "No handover": {"options": {"handover": False}},
    "No rescaling of the dual": {"options": {"keep_dual": False}},
    "The paper's zeta rule": {"options": {"zeta": "auto"}},
    "No floor on the level": {"options": {"least_sigma": 0}},
    "No averaging": {"options": {"average": 1}},
    "No final fit": {"options": {"final_fit": False}},
    "A probe at every step": {"options": {"probe_interval": 1}},
    "fp32": {"precision": "fp32"},
}
PROTOCOLS = ((4, 40), (2, 40), (8, 40), (4, 10), (4, 20), (4, 60), (2, 60))  # R, and the SNR in dB
COILS = (1, 8)


def one_change_at_a_time(data: Path, changes: dict[str, dict[str, Any]]) -> None:
    cases = {True: Case.read(data, "knee_real"), False: Case.read(data, "head_complex")}
    header("Change", "`knee_real --real`", "`head_complex`")
    for name, settings in changes.items():
        errors = (case.median_nmse(runner(case, real=real, **settings)()) for real, case in cases.items())
        row(name, *(f"{error:.2f}" for error in errors))


def vamp_by_protocol(data: Path) -> None:
    """On tuning slices. Every column has the same number of steps, the averaging and the final fit."""
    images = torch.cat([Case.read(data, "tune_real").truth[2::6], Case.read(data, "tune_complex").truth[::3]])
    header(
        "Coils", "R", "SNR", "ADMM-PR alone", "Gain with DD-VAMP for the last quarter", "For the last half"
    )
    for coils in COILS:
        options = DEFAULT.solvers["dd-vamp++"] | (DEFAULT.with_coils["dd-vamp++"] if coils > 1 else {})
        for acceleration, snr in PROTOCOLS:
            scan = simulate(images, acceleration=acceleration, snr=snr, coils=coils, phase="random")
            kspace = scan.kspace.view(len(images), coils, *images.shape[1:])
            case = Case(kspace, scan.mask.expand(images.shape), scan.image.abs())
            alone, *with_vamp = (
                nmse_db(runner(case, options=options | {"switch": switch})().abs(), case.truth)
                for switch in (round(share * options["iterations"]) for share in (1, 0.75, 0.5))
            )
            gains = (f"{statistics.median((alone - each).tolist()):+.2f}" for each in with_vamp)
            row(coils, acceleration, snr, f"{statistics.median(alone.tolist()):.1f}", *gains)


if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument(
        "--on-noise", help="the U-Net before its training on iterates, as train/unet.sh leaves it"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    untrained = {"No training on iterates": {"denoiser": arguments.on_noise}} if arguments.on_noise else {}
    vamp_by_protocol(arguments.data)
    one_change_at_a_time(arguments.data, CHANGES | untrained)

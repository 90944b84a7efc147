"""Median NMSE on the evaluation problems, through the command line and given only `kspace` and `mask`."""

import tempfile
from pathlib import Path

import h5py
import torch
from support import Case, header, parser_with_data, recon, row

PROBLEMS = [("knee_real", "--real"), ("knee_real",), ("head_complex",), ("brain_8coil",)]
METHODS = [
    "--preset quality",
    "--preset fast",
    "--solver l1-wavelet",
    "--solver zero-filled",
    "--denoiser dncnn",
]


def through_the_command_line(case: Case, flags: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.h5"), Path(folder, "out.h5")
        with h5py.File(scan, "w") as file:
            file["kspace"], file["mask"] = case.kspace.squeeze(1).numpy(), case.mask[0].numpy()
        recon(scan, output, *flags)
        with h5py.File(output) as file:
            return case.median_nmse(torch.from_numpy(file["image"][()]))


if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument("--method", action="append", help="flags for recon, as --method='--preset fast'")
    arguments = parser.parse_args()
    header("Flags", *(" ".join(problem) for problem in PROBLEMS))
    for method in arguments.method or METHODS:
        errors = (
            through_the_command_line(Case.read(arguments.data, name), [*flags, *method.split()])
            for name, *flags in PROBLEMS
        )
        row(f"`{method}`", *(f"{error:.2f}" for error in errors))

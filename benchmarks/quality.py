"""Median NMSE on the evaluation problems, through the command line and given only `kspace` and `mask`."""

from support import METHODS, Case, flags_of, header, parser_with_data, row, through_the_command_line

PROBLEMS = [
    ("knee_real", "--real"),
    ("knee_real",),
    ("head_complex",),
    ("brain_8coil",),
    ("folded_8coil_r2",),
    ("folded_8coil_r4",),
    ("mprage_4coil_lines",),
    ("mprage_4coil_points",),
    ("t2_no_centre",),
]
FLAGS = [
    *(" ".join(flags_of(method)) for method in METHODS),
    "--solver l1-wavelet",
    "--solver zero-filled",
    "--denoiser dncnn",
]


if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument("--method", action="append", help="flags for recon, as --method='--preset fast'")
    arguments = parser.parse_args()
    header("Flags", *(" ".join(problem) for problem in PROBLEMS))
    for method in arguments.method or FLAGS:
        errors = (
            through_the_command_line(Case.read(arguments.data, name), [*flags, *method.split()])
            for name, *flags in PROBLEMS
        )
        row(f"`{method}`", *(f"{error:.2f}" for error in errors))

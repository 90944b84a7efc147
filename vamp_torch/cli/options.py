"""Options that several commands share."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path, readable=False)
COUNT = click.IntRange(min=1)
SEED = click.IntRange(0, 2**31 - 1)
CARTESIAN_PATTERNS = ("variable-density", "random", "equispaced", "lattice", "points", "poisson")

Decorator = Callable[[Any], Any]


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def parse_value(text: str) -> Any:
    """A number, a ratio such as 25/255, true, false or none, or else the text itself."""
    words = {"true": True, "false": False, "none": None, "null": None}
    numerator, slash, denominator = text.partition("/")
    for kind in (int, float):
        with suppress(ValueError, ZeroDivisionError):
            return kind(numerator) / kind(denominator) if slash else kind(text)
    return words.get(text.strip().lower(), text)


def whole_numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in re.split("[,xX]", text)]
    except ValueError as error:
        raise click.BadParameter(
            f"{text!r} is not whole numbers with commas between, such as 64,96."
        ) from error


def parse_assignments(assignments: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in assignments if "=" not in text]:
        raise click.BadParameter(f"{bad[0]!r} is not NAME=VALUE.")
    return {name.replace("-", "_"): value for name, value in (text.split("=", 1) for text in assignments)}


def _solver_options(_: click.Context, __: click.Parameter, assignments: tuple[str, ...]) -> dict[str, Any]:
    return {name: parse_value(value) for name, value in parse_assignments(assignments).items()}


output = click.option("-o", "--output", type=PATH, required=True, help="Where to write the result.")

device = click.option(
    "--device",
    default="auto",
    help="Where to compute: cpu, cuda, cuda:1 and so on. The default, auto, uses a GPU if there is one.",
)
precision = click.option(
    "--precision",
    type=click.Choice(["auto", "fp32", "bf16", "fp16"]),
    default="auto",
    help="The precision of the denoiser's convolutions. The default, auto, is int16 for a U-Net on a CPU "
    "with AVX2, and otherwise bf16 where that is fast.",
)
machine = together(
    device,
    click.option(
        "--batch-size",
        type=COUNT,
        help="The number of slices solved at a time. The default suits the device.",
    ),
    precision,
)

layout = together(
    click.option(
        "--axes",
        help="The order of the array's axes, such as hwcst. The letters are s for slices, c for coils, h for "
        "rows, w for columns, t for frames, e for echoes, a for averages, and d for the readout of a 3-D "
        "scan.",
    ),
    click.option("--variable", help="The name of the array or MRD group to read, if the file has several."),
    click.option(
        "--corner-origin",
        is_flag=True,
        help="The image is ifft2(ifftshift(kspace)), with no fftshift afterwards.",
    ),
    click.option(
        "--partial-fourier",
        is_flag=True,
        help="The k-space is partial Fourier, and was stored without its zero padding.",
    ),
)

reading = together(
    click.option(
        "--mask",
        type=PATH,
        metavar="FILE[:NAME]",
        help="A sampling mask to use in place of the file's own. With no mask, zeros count as unsampled.",
    ),
    click.option(
        "--maps",
        type=PATH,
        metavar="FILE[:NAME]",
        help="Sensitivity maps to use in place of estimated ones. There may be several sets, as in ESPIRiT.",
    ),
    click.option(
        "--reference",
        type=PATH,
        metavar="FILE[:NAME]",
        help="A separate calibration scan, from which the sensitivity maps are estimated.",
    ),
    click.option(
        "--trajectory",
        type=PATH,
        metavar="FILE[:NAME]",
        help="The k-space trajectory of a non-Cartesian scan.",
    ),
    click.option(
        "--matrix",
        callback=whole_numbers,
        metavar="H[,W]",
        help="The image size of a non-Cartesian scan, in pixels.",
    ),
    click.option(
        "--trajectory-units",
        type=click.Choice(["fov", "pixel", "radians"]),
        help="The trajectory is in cycles per field of view, cycles per pixel or radians per pixel. "
        "By default the units are inferred.",
    ),
    layout,
)

centre_fraction = click.option(
    "--centre-fraction",
    type=float,
    help="The fraction of the width of k-space that is fully sampled. The default depends on the pattern.",
)

exclude = click.option(
    "--exclude",
    multiple=True,
    metavar="PATTERN",
    help="Skip the files and folders that match. You may repeat this.",
)

solver = click.option(
    "--solver",
    default="dd-vamp++",
    help="The algorithm: dd-vamp++ (the default), dd-vamp, d-vamp, pnp-admm, pnp-admm-pr, amp, d-amp, "
    "bm3d-amp-mri, vd-amp, l1-wavelet, cg-sense or zero-filled.",
)


def method(preset: str) -> Decorator:
    return together(
        click.option(
            "--preset",
            type=click.Choice(["quality", "fast", "paper"]),
            default=preset,
            show_default=True,
            help="A choice of denoiser and solver options. Other flags override it.",
        ),
        click.option(
            "--denoiser",
            help="The denoiser: unet, small-unet, dncnn, bm3d, a checkpoint file, or the folder "
            "of the D-AMP toolbox's networks.",
        ),
        click.option(
            "--iterations", type=COUNT, help="The number of iterations. The default depends on the preset."
        ),
        click.option(
            "--real",
            is_flag=True,
            help="The image is known to be real-valued. This is wrong for scanner data.",
        ),
        click.option(
            "--set",
            "options",
            multiple=True,
            metavar="NAME=VALUE",
            callback=_solver_options,
            help="Set an option of the solver, such as zeta=0.3 or sigma=25/255. `vamp-torch info --solver "
            "NAME` lists them. You may repeat this.",
        ),
        machine,
    )


# Every keyword of `Settings`.
reconstruction = together(
    solver,
    method("quality"),
    click.option(
        "--frames",
        type=click.Choice(["joint", "alone"]),
        default="joint",
        help="joint, the default, solves the frames and echoes of a slice together. "
        "alone solves each by itself.",
    ),
    click.option(
        "--noise-reduction",
        type=float,
        default=0,
        metavar="S",
        help="The strength of noise reduction, from 0 to 1. "
        "The default, 0, keeps the measured samples, and 1 gives the solver's own image.",
    ),
    click.option(
        "--intensity-correction",
        is_flag=True,
        help="Take out the coils' shading. This changes the values, so leave it off for measurements.",
    ),
    click.option(
        "--settings",
        type=PATH,
        help="Read the solver's options from a file that `vamp-torch tune` wrote.",
    ),
    click.option(
        "--noise-variance",
        type=float,
        help="The noise variance of one complex k-space sample. By default it is estimated.",
    ),
    click.option("--error-map", is_flag=True, help="Also write a map of each pixel's predicted error."),
)

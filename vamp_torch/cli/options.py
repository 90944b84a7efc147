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

machine = together(
    click.option("--device", default="auto", help="auto (the default), cpu, cuda, cuda:1, ..."),
    click.option("--batch-size", type=COUNT, help="Slices at a time. The default suits the device."),
    click.option(
        "--precision",
        type=click.Choice(["auto", "fp32", "bf16", "fp16"]),
        default="auto",
        help="Of the network. auto is int8 for a U-Net on an x86 CPU, or else bf16 where that is fast.",
    ),
)

layout = together(
    click.option(
        "--axes",
        help="A bare array's axes, such as hwcst: s slices, c coils, h, w, t frames, e echoes, d a "
        "3-D readout.",
    ),
    click.option("--variable", help="The array or MRD group to read, in a file with several."),
    click.option("--corner-origin", is_flag=True, help="The array's image has its origin in the corner."),
    click.option(
        "--partial-fourier", is_flag=True, help="The array is partial Fourier, stored without padding."
    ),
)

reading = together(
    click.option(
        "--mask",
        type=PATH,
        metavar="FILE[:NAME]",
        help="A mask that replaces the file's own. Without any, zeros are unsampled.",
    ),
    click.option(
        "--maps",
        type=PATH,
        metavar="FILE[:NAME]",
        help="Coil maps, in one set or two, instead of estimating them.",
    ),
    click.option(
        "--reference",
        type=PATH,
        metavar="FILE[:NAME]",
        help="A separate calibration scan to estimate the maps from.",
    ),
    click.option("--trajectory", type=PATH, metavar="FILE[:NAME]", help="Of a radial or spiral scan."),
    click.option(
        "--matrix", callback=whole_numbers, metavar="H[,W]", help="The image's size, with a trajectory."
    ),
    click.option(
        "--trajectory-units",
        type=click.Choice(["fov", "pixel", "radians"]),
        help="Cycles per field of view, cycles per pixel or radians per pixel. They are inferred by default.",
    ),
    layout,
)

centre_fraction = click.option(
    "--centre-fraction", type=float, help="The share of the width that is fully sampled."
)

exclude = click.option(
    "--exclude", multiple=True, metavar="PATTERN", help="Pass over files or folders that match. Repeatable."
)

solver = click.option(
    "--solver",
    default="dd-vamp++",
    help="dd-vamp++ (the default), dd-vamp, d-vamp, pnp-admm, pnp-admm-pr, amp, d-amp, bm3d-amp-mri, vd-amp, "
    "l1-wavelet, cg-sense or zero-filled.",
)


def method(preset: str) -> Decorator:
    return together(
        click.option(
            "--preset",
            type=click.Choice(["quality", "fast", "paper"]),
            default=preset,
            show_default=True,
            help="Any other flag overrides its preset.",
        ),
        click.option(
            "--denoiser", help="unet, small-unet, dncnn, bm3d, a checkpoint, or the D-AMP toolbox's folder."
        ),
        click.option("--iterations", type=COUNT, help="The number of solver steps."),
        click.option("--real", is_flag=True, help="The image is known to be real-valued."),
        click.option(
            "--set",
            "options",
            multiple=True,
            metavar="NAME=VALUE",
            callback=_solver_options,
            help="An option of the solver, such as zeta=0.3 or sigma=25/255. Repeatable.",
        ),
        machine,
    )

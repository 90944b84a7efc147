"""`vamp-torch train`."""

import logging
import math
from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain, say

_SHAPE = ("network", "start_from", "depth", "width", "bins", "full_resolution", "rescale")
_SAMPLING = ("pattern", "acceleration", "centre_fraction")


def _a_number(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):  # which passes any check of a range
        raise click.BadParameter("nan is not in the range 0<x<=1.")
    return value


@click.command(context_settings={"show_default": True})
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output
@click.option(
    "--network",
    type=click.Choice(["dncnn", "unet", "recurrent"]),
    help="The kind of new network. The default is a binned DnCNN. The shipped unet is of the kind recurrent.",
)
@click.option("--start-from", metavar="NAME|PATH", help="Fine-tune unet, small-unet, dncnn or a checkpoint.")
@click.option(
    "--depth",
    type=options.COUNT,
    help="The number of layers of a DnCNN (default 8), or of blocks in each stage of a U-Net (default 1).",
)
@click.option(
    "--width",
    callback=options.whole_numbers,
    help="The number of channels of a DnCNN (default 48), or of each scale of a U-Net "
    "(default 64,96, or 64,96,160 if it is recurrent).",
)
@click.option(
    "--bins",
    callback=options.whole_numbers,
    help="The edges of a DnCNN's bins of noise levels, as sigma times 255 (default 0,10,20,40,80,500).",
)
@click.option(
    "--full-resolution",
    is_flag=True,
    help="Run a DnCNN at full resolution, as the paper does, at four times the cost.",
)
@click.option(
    "--rescale",
    is_flag=True,
    help="Scale a DnCNN's input by its noise level, so that DD-VAMP does not hop between bins. "
    "The shipped dncnn does this, and the paper does not.",
)
@click.option(
    "--on",
    "stage",
    type=click.Choice(["noise", "iterates", "fast-iterates", "scans", "samples"]),
    help="What to learn from: white noise (the default for a DnCNN), the solver's iterates (for a U-Net), "
    "mostly the iterates of the fast preset, fully sampled raw scans through their own coils (if most files "
    "are such), or held-out k-space samples (if most scans are undersampled).",
)
@click.option(
    "--pattern",
    type=click.Choice([*options.CARTESIAN_PATTERNS, "radial", "spiral"]),
    help="With --on scans, the sampling pattern, as for simulate (default variable-density).",
)
@click.option("--acceleration", type=float, help="With --on scans, the acceleration factor (default 4).")
@options.centre_fraction
@click.option(
    "--steps",
    type=options.COUNT,
    help="The total number of optimiser steps. The default is 5000, or with --on samples "
    "at most 150 for each slice.",
)
@click.option(
    "--learning-rate",
    type=click.FloatRange(0, 1, min_open=True),
    callback=_a_number,
    help="The default is 2e-3 for a new network. For fine-tuning it is 3e-4, or 2e-4 on scans and 1e-4 on "
    "samples.",
)
@click.option(
    "--hold-out",
    multiple=True,
    metavar="PATTERN",
    help="Validate on the files or folders that match, and do not train on them. It may be repeated.",
)
@options.exclude
@click.option("--save-every", type=options.COUNT, default=200, help="The number of steps between saves.")
@click.option(
    "--workers",
    type=click.IntRange(min=0),
    help="The number of extra processes that prepare batches. The default is 0 on a CPU, and up to 12 for a "
    "GPU.",
)
@click.option(
    "--seed", type=options.SEED, default=0, help="The seed of the first weights and of the batches."
)
@options.device
@click.option(
    "--batch-size",
    type=options.COUNT,
    help="The number of patches or slices in each step. On a CPU the default is 16 on noise and 2 on "
    "iterates, and a GPU takes up to 16 times as many. On scans and on samples it is 1.",
)
@options.precision
@options.reading
def train(output: Path, **flags: Any) -> int:
    """Train a denoiser, for `recon --denoiser OUTPUT`. Repeat the command to resume it.

    INPUTS are files of images or of k-space, or folders of them.
    """
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.training import run
    from vamp_torch.training.recipe import build_network

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    shape, reading = {name: flags.pop(name) for name in _SHAPE}, InputOptions.take_from(flags)
    flags["sampling"] = {name: value for name in _SAMPLING if (value := flags.pop(name)) is not None}
    chosen = run.Run(output=output, reading=reading, fine_tuning=shape["start_from"] is not None, **flags)
    if stopped_by := run.train(build_network(**shape, seed=chosen.seed), chosen, say):
        complain(f"Stopped by {stopped_by.name}. The run is saved, and the same command resumes it.")
        return 128 + stopped_by
    return 0

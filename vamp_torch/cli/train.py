"""`vamp-torch train`."""

import logging
import math
from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain, say

_SHAPE = ("network", "start_from", "depth", "width", "bins", "full_resolution")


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
    help="The default is a binned DnCNN. The shipped unet is a recurrent one.",
)
@click.option("--start-from", metavar="NAME|PATH", help="Fine-tune unet, small-unet, dncnn or a checkpoint.")
@click.option("--depth", type=options.COUNT, help="A DnCNN's layers (8), or a U-Net's blocks per stage (1).")
@click.option(
    "--width",
    callback=options.whole_numbers,
    help="A DnCNN's channels (48), or a U-Net's (64,96; if recurrent 64,96,160).",
)
@click.option(
    "--bins", callback=options.whole_numbers, help="A DnCNN's bin edges, sigma times 255 (0,10,20,40,80,500)."
)
@click.option("--full-resolution", is_flag=True, help="The classic DnCNN, at four times the cost.")
@click.option(
    "--on",
    "stage",
    type=click.Choice(["noise", "iterates", "fast-iterates", "samples"]),
    help="White noise (a DnCNN's default), the solver's own iterates (a U-Net's), mostly those of "
    "the fast preset, or held-out samples (the default where most scans are undersampled).",
)
@click.option(
    "--steps", type=options.COUNT, help="Optimiser steps in all: 5000, or fewer on a few slices' samples."
)
@click.option(
    "--learning-rate",
    type=click.FloatRange(0, 1, min_open=True),
    callback=_a_number,
    help="2e-3, 3e-4 to fine-tune, or 1e-4 on samples.",
)
@click.option(
    "--hold-out",
    multiple=True,
    metavar="PATTERN",
    help="Score on the files or folders that match. Repeatable.",
)
@options.exclude
@click.option("--save-every", type=options.COUNT, default=200, help="Steps between saves.")
@click.option("--workers", type=click.IntRange(min=0), default=0, help="Processes that prepare patches.")
@click.option("--seed", type=options.SEED, default=0)
@options.machine
@options.reading
def train(output: Path, **flags: Any) -> int:
    """Train a denoiser, for `recon --denoiser OUTPUT`. The same command resumes.

    INPUTS are files of images or of k-space, or folders of them.
    """
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.training import run
    from vamp_torch.training.recipe import build_network

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    shape, reading = {name: flags.pop(name) for name in _SHAPE}, InputOptions.take_from(flags)
    chosen = run.Run(output=output, reading=reading, fine_tuning=shape["start_from"] is not None, **flags)
    if stopped_by := run.train(build_network(**shape, seed=chosen.seed), chosen, say):
        complain(f"Stopped by {stopped_by.name}. The run is saved, and the same command resumes it.")
        return 128 + stopped_by
    return 0

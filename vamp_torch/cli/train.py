"""`vamp-torch train`."""

import logging
from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import say


def _whole_numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError as error:
        raise click.BadParameter(f"{text!r} is not a list of whole numbers, such as 0,10,20.") from error


@click.command(context_settings={"show_default": True})
@click.argument("images", nargs=-1, required=True, type=options.PATH)
@options.output
@click.option("--network", type=click.Choice(["dncnn", "unet"]), help="The default is a binned DnCNN.")
@click.option("--start-from", metavar="NAME|PATH", help="Fine-tune unet, dncnn or a checkpoint.")
@click.option("--depth", type=options.COUNT, help="A DnCNN's layers (8), or a U-Net's blocks per stage (1).")
@click.option("--width", callback=_whole_numbers, help="A DnCNN's channels (48), or a U-Net's (64,96).")
@click.option(
    "--bins", callback=_whole_numbers, help="A DnCNN's bin edges, sigma times 255 (0,10,20,40,80,500)."
)
@click.option("--full-resolution", is_flag=True, help="The classic DnCNN, at four times the cost.")
@click.option(
    "--on",
    "stage",
    type=click.Choice(["noise", "iterates"]),
    help="White noise (a DnCNN's default), or the solver's own iterates (a U-Net's).",
)
@click.option("--steps", type=options.COUNT, default=5000, help="Optimiser steps in all.")
@click.option(
    "--learning-rate", type=click.FloatRange(0, 1, min_open=True), help="2e-3, or 5e-4 to fine-tune."
)
@click.option("--save-every", type=options.COUNT, default=200, help="Steps between saves.")
@click.option("--workers", type=click.IntRange(min=0), default=0, help="Processes that prepare patches.")
@click.option("--seed", type=options.SEED, default=0)
@options.machine
def train(
    images: tuple[Path, ...],
    output: Path,
    save_every: int,
    workers: int,
    device: str,
    batch_size: int | None,
    precision: str,
    **recipe: Any,
) -> None:
    """Train a denoiser, for `recon --denoiser OUTPUT`. The same command resumes.

    IMAGES are NIfTI, DICOM, PNG or fully sampled fastMRI files, or folders of them.
    """
    from vamp_torch.training import run
    from vamp_torch.training.recipe import build_module

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    run.train(
        build_module(**recipe),
        images,
        output,
        batch_size=batch_size,
        save_every=save_every,
        workers=workers,
        device=device,
        precision=precision,
        seed=recipe["seed"],
    )
    say(f"wrote {output}")

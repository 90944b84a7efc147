"""`vamp-torch demo`."""

from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import progress_bar, say


@click.command()
@click.option(
    "-o", "--output", type=options.PATH, default="demo.png", show_default=True, help="The PNG file to write."
)
@options.solver
@options.method("quality")
def demo(output: Path, **choices: Any) -> None:
    """Undersample a head scan, reconstruct it, and draw the result."""
    from vamp_torch.evaluation.demo import run_demo
    from vamp_torch.settings import Settings

    with progress_bar("steps") as bar:

        def advance(steps: int) -> None:
            bar.total = steps
            bar.update()

        scores = run_demo(output, Settings(**choices), advance)
    for name, score in scores.items():
        nmse = score.median_nmse_db
        say(f"{name:<12} NMSE {nmse:6.1f} dB   PSNR {score.psnr:5.1f} dB   SSIM {score.ssim:.3f}")
    say(f"wrote {output}")

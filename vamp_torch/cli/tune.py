"""`vamp-torch tune`."""

from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import progress_bar, say
from vamp_torch.errors import InputError


@click.command()
@click.argument("problems", type=options.PATH)
@options.output
@click.option("--solver", "solvers", multiple=True, help="Repeatable. The default is the paper's four.")
@click.option(
    "--grid", multiple=True, metavar="NAME=A,B,...", help="Values to try instead of the usual. Repeatable."
)
@click.option(
    "--first-iteration",
    type=options.COUNT,
    help="Of those that are averaged. The default is 35 in 150, in proportion.",
)
@options.method("paper")
def tune(
    problems: Path,
    output: Path,
    solvers: tuple[str, ...],
    grid: tuple[str, ...],
    first_iteration: int | None,
    **choices: Any,
) -> None:
    """Choose solver settings by the paper's protocol, for `recon --settings`.

    PROBLEMS is a Cartesian scan with its true image, as `simulate` writes. Several coils are scored on
    magnitudes. The same command resumes.
    """
    from vamp_torch.evaluation import tuning
    from vamp_torch.settings import Settings

    given = {
        name: [options.parse_value(value) for value in values.split(",")]
        for name, values in options.parse_assignments(grid).items()
    }
    grids = {solver: {**tuning.GRIDS.get(solver, {}), **given} for solver in solvers or tuning.GRIDS}
    if "zeta" in choices["options"] and "zeta" not in given:
        grids = {solver: {k: v for k, v in values.items() if k != "zeta"} for solver, values in grids.items()}
    if empty := [solver for solver, values in grids.items() if not values]:
        raise InputError(f"There is no usual grid for {empty[0]!r}. Give one with --grid.")
    try:
        known = tuning.KnownProblems.read(problems)
    except InputError as error:
        raise InputError(f"{problems}: {error}") from error
    trials = tuning.tune(known, Settings(**choices), grids, output, first_iteration=first_iteration)
    total = sum(len(tuning.grid_points(values)) for values in grids.values())
    for solver, point, nmse in progress_bar("trials", iterable=trials, total=total):
        shown = " ".join(
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in point.items()
        )
        say(f"{solver:<12} {shown:<28} {nmse:7.2f} dB")
    say(f"wrote {output}")

"""`vamp-torch tune`."""

from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import progress_bar, say, say_table
from vamp_torch.errors import InputError


@click.command(short_help="Find the best solver options for scans like yours.")
@click.argument("problems", type=options.PATH)
@options.output
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    help="A solver to tune. You may repeat this. The default is pnp-admm, pnp-admm-pr, dd-vamp and "
    "dd-vamp++, as in the paper.",
)
@click.option(
    "--grid",
    multiple=True,
    metavar="NAME=A,B,...",
    help="The values to try for one option, in place of the default ones. You may repeat this.",
)
@click.option(
    "--first-iteration",
    type=options.COUNT,
    help="The error is averaged from this iteration on. The default is 35 of 150, or in proportion.",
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
    """Search a grid of solver options, and write the best ones to a file for `recon --settings`.

    PROBLEMS is a scan with its true image, as `simulate` writes. As in the paper, the score is the
    median over slices of the NMSE of the later iterations. Multi-coil scans are scored on magnitudes.
    An option given with --set is held fixed. Repeat the command to resume an interrupted search.
    """
    from vamp_torch.evaluation import tuning
    from vamp_torch.settings import Settings

    given = {
        name: [options.parse_value(value) for value in values.split(",")]
        for name, values in options.parse_assignments(grid).items()
    }
    grids = {}
    for solver in solvers or tuning.GRIDS:
        if solver not in tuning.GRIDS and not given:
            raise InputError(f"There is no default grid for {solver!r}. Give one with --grid NAME=A,B,...")
        usual = tuning.GRIDS.get(solver, {}).items()
        grids[solver] = {name: values for name, values in usual if name not in choices["options"]} | given
    try:
        known = tuning.KnownProblems.read(problems)
    except InputError as error:
        raise InputError(f"{problems}: {error}") from error
    trials = tuning.tune(known, Settings(**choices), grids, output, first_iteration=first_iteration)
    total = sum(len(tuning.grid_points(values)) for values in grids.values())
    for solver, finished in groupby(progress_bar("trials", iterable=trials, total=total), itemgetter(0)):
        columns = {"solver": "", **dict.fromkeys(grids[solver], ".4g"), "NMSE (dB)": ".2f"}
        say_table(columns, ((solver, *point.values(), nmse) for _, point, nmse in finished))
    say(f"wrote {output}")

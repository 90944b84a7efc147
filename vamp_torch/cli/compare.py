"""`vamp-torch compare`."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain, progress_bar, say, say_table
from vamp_torch.errors import InputError

if TYPE_CHECKING:
    from vamp_torch.evaluation.comparison import Outcome

_COLUMNS = {
    "pattern": "",
    "R": "g",
    "true R": ".2f",
    "solver": "",
    "weight": ".2g",
    "NMSE (dB)": ".2f",
    "PSNR (dB)": ".2f",
    "SSIM": ".4f",
    "seconds": ".2f",
}


def _numbers(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[float]:
    try:
        return [float(part) for text in texts for part in text.split(",")]
    except ValueError as error:
        raise click.BadParameter("Give numbers separated by commas, such as 2,4,6.") from error


@click.command()
@click.argument("scan", type=options.PATH)
@click.option(
    "-o", "--output", type=options.PATH, required=True, help="The folder for scores.csv and figure.png."
)
@click.option(
    "--acceleration",
    "rates",
    multiple=True,
    default=["2,4,6"],
    callback=_numbers,
    metavar="R,R,...",
    help="The nominal acceleration factors. The default is 2,4,6.",
)
@click.option(
    "--pattern",
    "patterns",
    multiple=True,
    type=click.Choice(options.CARTESIAN_PATTERNS),
    default=["lattice"],
    help="The sampling pattern. You may repeat this. The default, lattice, takes every R-th phase-encoding"
    " line plus calibration lines.",
)
@options.centre_fraction
@click.option("--seed", type=options.SEED, default=0, help="The random seed of the masks.")
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    metavar="NAME",
    help="A solver, named as in `recon`. You may repeat this. The default is zero-filled, cg-sense, "
    "l1-wavelet and dd-vamp++.",
)
@options.method("quality")
@click.option("--settings", type=options.PATH, help="A file of solver options that `tune` wrote.")
@options.exclude
@options.layout
def compare(
    scan: Path,
    output: Path,
    rates: list[float],
    patterns: tuple[Any, ...],
    centre_fraction: float | None,
    seed: int,
    solvers: tuple[str, ...],
    exclude: tuple[str, ...],
    **choices: Any,
) -> int:
    """Undersample fully sampled scans, and compare solvers on them.

    SCAN is a Cartesian scan, or a folder of them. The scores go to scores.csv, and the first scan's images
    and errors to figure.png. A solver with a regularisation weight runs at the weight of least error,
    unless you give --set weight=W.
    --denoiser, --iterations, --set and --settings go to each solver that takes them.
    """
    from vamp_torch.evaluation.comparison import (
        USUAL_SOLVERS,
        Picture,
        compare_scan,
        find_scans,
        settings_for,
    )
    from vamp_torch.evaluation.comparison_files import FIGURE, TABLE, check_folder, write_comparison
    from vamp_torch.io.guards import NotKspaceError
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.jobs.truths import show_warnings
    from vamp_torch.operators.masks import check_acceleration
    from vamp_torch.simulation.patterns import Undersampling

    samplings = list(
        dict.fromkeys(Undersampling(each, rate, centre_fraction, seed) for each in patterns for rate in rates)
    )
    for sampling in samplings:
        check_acceleration(sampling.acceleration, sampling.pattern)
    check_folder(output)
    reading, files = InputOptions.take_from(choices), find_scans(scan, exclude)
    methods = settings_for(solvers or USUAL_SOLVERS, **choices)
    each_file = len(samplings) * len(methods)
    results: dict[str, list[Outcome]] = {}
    pictures: list[Picture] = []
    failures = 0
    with progress_bar("results", total=len(files) * each_file) as bar:
        for number, (name, path) in enumerate(files.items(), 1):
            outcomes: list[Outcome] = []
            try:
                opened, _ = reading.open(path)
                show_warnings(path, opened)
                for outcome, picture in compare_scan(name, opened, samplings, methods, bar.set_postfix_str):
                    if not results:
                        pictures[len(outcomes) :] = [picture]
                    outcomes.append(outcome)
                    bar.update()
                results[name] = outcomes
                say(name)
                say_table(_COLUMNS, (_row([outcome]) for outcome in outcomes))
            except InputError as error:
                if path == scan:
                    raise InputError(f"{path}: {error}") from error
                if isinstance(error, NotKspaceError):
                    say(f"skipped {path}: it holds {error.holds}")
                else:
                    complain(f"error: {path}: {error}")
                    failures += 1
            bar.update(number * each_file - bar.n)
    if not results:
        raise InputError(f"No scan in {scan} could be compared. Give fully sampled k-space.")
    if len(results) > 1:
        say(f"mean of {len(results)} scans")
        say_table(_COLUMNS, map(_row, zip(*results.values(), strict=True)))
    write_comparison(output, results, pictures)
    say(f"wrote {output / TABLE} and {output / FIGURE}")
    if failures:
        complain(f"{failures} of {len(results) + failures} scans failed, and are not in the results.")
    return int(failures > 0)


def _row(outcomes: Sequence["Outcome"]) -> tuple[Any, ...]:
    """One solver under one sampling, as the mean over scans."""
    from vamp_torch.evaluation.comparison_files import decibels

    first = outcomes[0]
    weight = first.weight if len(outcomes) == 1 else None
    values = ((o.true_acceleration, o.scores.nmse, o.scores.psnr, o.scores.ssim, o.seconds) for o in outcomes)
    true, nmse, psnr, ssim, seconds = map(fmean, zip(*values, strict=True))
    pattern, nominal = first.sampling.pattern, first.sampling.acceleration
    return pattern, nominal, true, first.solver, weight, decibels(nmse), psnr, ssim, seconds

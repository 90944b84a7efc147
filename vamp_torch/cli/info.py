"""`vamp-torch info`."""

from pathlib import Path
from typing import Any

import click

from vamp_torch._version import __version__
from vamp_torch.cli import options
from vamp_torch.cli.console import say
from vamp_torch.errors import InputError


@click.command()
@click.argument("file", required=False, type=options.PATH)
@click.option("--solver", help="List this solver's options, with their values in the default preset.")
@options.reading
def info(file: Path | None, solver: str | None, **how: Any) -> None:
    """Describe what a file holds, and what recon would do with it.

    With no file, show the device and precision that recon would use, and list the solver's options.
    """
    from vamp_torch.jobs.describe import describe_file, describe_machine
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.settings import SOLVERS, Settings

    if file and str(file) in SOLVERS and not file.exists():
        file, solver = None, str(file)
    settings = Settings(solver=solver) if solver else Settings()
    try:
        facts = (
            describe_file(file, InputOptions(**how))
            if file
            else {"vamp-torch": __version__, **describe_machine()}
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    for name, value in facts.items():
        say(f"{name + ':':<14}{value}")
    if solver or not file:
        say(f"{'solver:':<14}{settings.solver}, whose options for --set are")
        for name, value in (settings.describe_options() or {"none": ""}).items():
            say(f"  {name:<16}{value}")

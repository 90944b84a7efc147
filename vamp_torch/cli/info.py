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
@options.reading
def info(file: Path | None, **how: Any) -> None:
    """Say what a file holds, and what recon would do with it.

    With no file, say what this machine would use.
    """
    from vamp_torch.pipeline.describe import describe_file, describe_machine
    from vamp_torch.pipeline.reading import Reading

    try:
        facts = (
            describe_file(file, Reading(**how)) if file else {"vamp-torch": __version__, **describe_machine()}
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    for name, value in facts.items():
        say(f"{name + ':':<14}{value}")

"""The command line: parsing and printing only. Commands import torch late, so that --help is instant."""

import sys
import warnings
from collections.abc import Sequence

import click

from vamp_torch._version import __version__
from vamp_torch.cli.allocator import keep_freed_memory
from vamp_torch.cli.compare import compare
from vamp_torch.cli.console import complain, lost_output
from vamp_torch.cli.demo import demo
from vamp_torch.cli.evaluate import evaluate
from vamp_torch.cli.info import info
from vamp_torch.cli.recon import recon
from vamp_torch.cli.serve import serve
from vamp_torch.cli.simulate import simulate
from vamp_torch.cli.train import train
from vamp_torch.cli.tune import tune
from vamp_torch.errors import InputError


@click.group(
    commands=[demo, recon, serve, info, compare, simulate, evaluate, train, tune],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    invoke_without_command=True,
)
@click.version_option(__version__)
@click.pass_context
def commands(context: click.Context) -> None:
    """Reconstruct undersampled MRI with DD-VAMP++. Research software, not a medical device."""
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def run(arguments: Sequence[str] | None = None) -> int:
    """The exit status. Bad input gives a short message, never a traceback."""
    lost_output.clear()
    status = _status_of(arguments)
    if lost_output:
        complain(f"error: Standard output was lost ({lost_output[0].strerror}). The work itself went on.")
    return status or int(bool(lost_output))


def _status_of(arguments: Sequence[str] | None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            return commands.main(arguments, "vamp-torch", standalone_mode=False) or 0
    except InputError as error:
        complain(f"error: {error}")
        return 1
    except click.ClickException as error:
        complain(f"error: {' '.join(error.format_message().split())} See --help.")
        return error.exit_code
    except click.Abort:
        complain("Interrupted.")
        return 130
    except (RuntimeError, MemoryError) as error:
        from vamp_torch.devices import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        complain("error: Out of memory. Lower --batch-size, or use smaller inputs.")
        return 1


def main() -> None:
    keep_freed_memory()
    sys.exit(run())

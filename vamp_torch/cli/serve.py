"""`vamp-torch serve`."""

import gc
import signal
from contextlib import suppress
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain, say
from vamp_torch.errors import require

_MOST_IDLE_SECONDS, _MOST_GIGABYTES = 86_400, 1_000


@click.command()
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="The address to listen on. MRD has no authentication, so any other needs a closed network.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=9002,
    show_default=True,
    help="The TCP port. 0 takes any free one.",
)
@click.option(
    "--max-connections",
    type=options.COUNT,
    default=8,
    show_default=True,
    help="Refuse a client while so many others are being served.",
)
@click.option(
    "--idle-seconds",
    type=float,
    default=300,
    show_default=True,
    help="Give up a client that sends nothing, or reads nothing, for so long.",
)
@click.option(
    "--max-gigabytes",
    type=float,
    default=32,
    show_default=True,
    help="Give up a client that sends more than this.",
)
@options.reconstruction
@click.option("--phase", is_flag=True, help="Also send the phase, as a series of its own.")
def serve(
    host: str,
    port: int,
    max_connections: int,
    idle_seconds: float,
    max_gigabytes: float,
    phase: bool,
    **choices: Any,
) -> None:
    """Reconstruct the scans that ISMRMRD (MRD) clients send, until interrupted.

    Each connection brings one scan, and gets each slice's images as soon as they are done.
    """
    for name, value, most in (
        ("--idle-seconds", idle_seconds, _MOST_IDLE_SECONDS),
        ("--max-gigabytes", max_gigabytes, _MOST_GIGABYTES),
    ):
        require(0 < value <= most, name, value, f"a number above 0, and at most {most:,}")

    from vamp_torch.jobs.serving.server import Limits, Server, exposure_warning
    from vamp_torch.settings import Settings

    limits = Limits(
        connections=max_connections, idle_seconds=idle_seconds, stream_bytes=round(max_gigabytes * 1e9)
    )
    with Server(host, port, Settings(**choices), limits, complain, phase=phase) as server:
        address, port = server.socket.getsockname()[:2]
        if warning := exposure_warning(address):
            complain(f"warning: {warning}")
        gc.freeze()  # so that the collection after each connection need not walk through torch
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            say(f"listening on {address} port {port}")
            server.serve_forever()

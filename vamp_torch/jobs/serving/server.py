"""Listening, with a thread for each connection. Whatever ends one connection leaves the others alone."""

import gc
import ipaddress
import os
import socket
import socketserver
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any, cast

from vamp_torch.devices import is_out_of_memory
from vamp_torch.errors import InputError
from vamp_torch.io.formats.mrd_images import ImageStream
from vamp_torch.jobs.serving.answer import Answerer
from vamp_torch.jobs.serving.link import LINGER_SECONDS, Link
from vamp_torch.settings import Settings

_MOST_LEAVING = 64  # connections that are being refused or closed. Any further one is dropped without a word


@dataclass(frozen=True, kw_only=True)
class Limits:
    connections: int
    idle_seconds: float
    stream_bytes: int  # of one connection


class Server(socketserver.ThreadingTCPServer):
    """`log` is given a line for each connection, from its thread. Closing waits for the solve under way."""

    allow_reuse_address = os.name == "posix"  # on Windows it would let two servers share a port
    request_queue_size = _MOST_LEAVING

    def __init__(
        self,
        host: str,
        port: int,
        settings: Settings,
        limits: Limits,
        log: Callable[[str], None],
        *,
        phase: bool = False,
    ) -> None:
        self._limits, self._log = limits, log
        self._answerer = Answerer(settings, phase=phase, most_bytes=limits.stream_bytes)
        self._places = threading.Semaphore(limits.connections)
        self._links: dict[Any, Link] = {}  # by their sockets
        try:
            self.address_family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            super().__init__(cast(Any, address), socketserver.BaseRequestHandler)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"Cannot listen on port {port} of {host!r} ({getattr(error, 'strerror', error)}). "
                "Check --host, or choose another --port."
            ) from error

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if len(self._links) >= self._limits.connections + _MOST_LEAVING:
            return False
        self._links[request] = Link(request, self._limits.idle_seconds)
        return True

    def finish_request(self, request: Any, client_address: Any) -> None:
        link, (client, port, *_) = self._links[request], client_address
        ending = ImageStream(cast(IO[bytes], link), {"settings": {}})
        try:
            if self._places.acquire(blocking=False):
                outcome = self._serve(link, client, ending)
            else:
                outcome = _failed(ending, self._busy())
            self._log(f"{client} port {port}: {outcome}")
            ending.close()
        finally:
            link.hang_up()

    def shutdown_request(self, request: Any) -> None:
        self._links.pop(request, None)
        super().shutdown_request(request)

    def server_close(self) -> None:
        links = list(self._links.values())
        for link in links:
            link.stop()
        deadline = threading.Timer(LINGER_SECONDS, _cut, [links])
        deadline.start()
        try:
            super().server_close()
        finally:
            deadline.cancel()
        self._answerer.close()

    def _serve(self, link: Link, client: str, ending: ImageStream) -> str:
        """Its place and its temporary files are free before the client learns that it has ended."""
        try:
            count = self._answerer.answer(link, client)
            outcome = f"sent {count} image{'s' * (count != 1)}"
        except Exception as error:
            outcome = _failed(ending, error)
        gc.collect()  # a traceback can hold the scan in a cycle
        is_sent = link.wait()
        self._places.release()
        return outcome if is_sent else "error: The client has gone, or has stopped reading its images."

    def _busy(self) -> InputError:
        return InputError(
            f"The server is busy, with its limit of {self._limits.connections} connections. "
            "Send the scan again later, or raise the server's --max-connections."
        )


def exposure_warning(address: str) -> str | None:
    """For a server that is bound to this numeric address."""
    if ipaddress.ip_address(address).is_loopback:
        return None
    return (
        f"MRD has no authentication or encryption. Anyone who can reach {address} can use this server, and "
        "anyone on the way can read the scans. Use a closed network, or an SSH tunnel to 127.0.0.1."
    )


def _cut(links: list[Link]) -> None:
    for link in links:
        link.cut()


def _failed(ending: ImageStream, error: Exception) -> str:
    if isinstance(error, RuntimeError | MemoryError) and is_out_of_memory(error):
        error = InputError("The server ran out of memory. Send a smaller scan, or lower its --batch-size.")
    elif not isinstance(error, InputError):
        error = InputError(f"The server failed on this scan ({error!r:.200}). Please report this.")
    ending.give_up(error)
    return f"error: {error}"

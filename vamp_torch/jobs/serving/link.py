"""A client's socket as a file, whose failures are short messages."""

import io
import socket
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from vamp_torch.errors import InputError
from vamp_torch.io.formats.mrd_stream.messages import BrokenStreamError

MOST_UNSENT_BYTES = 2**29
LINGER_SECONDS = 10  # for a client to hang up, or to take its last images from a server that stops
_BLOCK_BYTES = 2**18


class Link(io.RawIOBase):
    """Writing never waits: a thread sends, so a client that reads late or never holds up no solve."""

    def __init__(self, connection: socket.socket, idle_seconds: float) -> None:
        connection.settimeout(idle_seconds)
        self._socket, self._idle_seconds = connection, idle_seconds
        self._sender, self._unsent = ThreadPoolExecutor(1), deque[tuple[Future[None], int]]()
        self._unsent_bytes = 0
        self._is_stopping = self._is_lost = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            size = 0 if self._is_stopping else self._socket.recv_into(buffer)
        except TimeoutError as error:
            raise BrokenStreamError(
                f"The client has sent nothing for {self._idle_seconds:g} seconds. "
                "End each scan with the closing message, or raise the server's --idle-seconds."
            ) from error
        except OSError as error:
            raise BrokenStreamError(f"The connection is lost ({error.strerror}).") from error
        self.check()
        return size

    def write(self, block: Any) -> int:
        while self._unsent and self._unsent[0][0].done():
            self._unsent_bytes -= self._unsent.popleft()[1]
        self._unsent.append((self._sender.submit(self._send, block), len(block)))
        self._unsent_bytes += len(block)
        return len(block)

    def check(self) -> None:
        """Raises if further work would be in vain."""
        if self._is_stopping:
            raise InputError("The server is stopping. Send the scan again when it is back.")
        if self._is_lost:
            raise InputError("The client has gone, or has stopped reading its images.")
        if self._unsent_bytes > MOST_UNSENT_BYTES:
            self.write(b"")  # which forgets what has been sent since
        if self._unsent_bytes > MOST_UNSENT_BYTES:
            raise InputError("The client leaves too many images unread. Read them while sending the scan.")

    def wait(self) -> bool:
        """Whether everything could be sent."""
        self._sender.submit(int).result()
        return not self._is_lost

    def stop(self) -> None:
        """From any thread."""
        self._is_stopping = True
        self._shut(socket.SHUT_RD)

    def cut(self) -> None:
        """Likewise."""
        self._shut(socket.SHUT_RDWR)

    def hang_up(self) -> None:
        """To close with unread data would reset the connection, and the client might lose our last words."""
        self._sender.shutdown()
        self._shut(socket.SHUT_WR)
        deadline = time.monotonic() + LINGER_SECONDS
        with suppress(OSError):
            while not self._is_lost and (left := deadline - time.monotonic()) > 0:
                self._socket.settimeout(left)
                if not self._socket.recv(_BLOCK_BYTES):
                    break

    def _send(self, block: bytes) -> None:
        """Not `sendall`, whose time limit is on the whole block."""
        rest = memoryview(block)
        try:
            while rest and not self._is_lost:
                rest = rest[self._socket.send(rest) :]
        except OSError:
            self._is_lost = True
            self.cut()

    def _shut(self, how: int) -> None:
        with suppress(OSError):
            self._socket.shutdown(how)

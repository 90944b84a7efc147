"""Nameless temporary files, for data that must be unpacked or transformed before it can be sliced."""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from vamp_torch.errors import InputError

BLOCK_BYTES = 2**18


class Scratch:
    """The bytes that `produce` yields, written out on first use. The file goes when this object does."""

    def __init__(self, produce: Callable[[], Iterable[bytes]]) -> None:
        self._produce = produce
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def __call__(self) -> np.ndarray:
        """The bytes, mapped anew each time so that the pages of earlier reads are given back."""
        with self._lock:
            if self._file is None:
                self._file = self._written()
            return np.memmap(self._file, np.uint8, "r")

    def _written(self) -> IO[bytes]:
        with _space():
            file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        for block in self._produce():
            _write(file, block)
        return file


class Spool:
    """Bytes that are added as they arrive, and read back in any order. The file goes with this object."""

    def __init__(self) -> None:
        with _space():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, block: bytes) -> int:
        """Gives the block's offset."""
        offset = self._file.seek(0, os.SEEK_END)
        _write(self._file, block)
        return offset

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)


def _write(file: IO[bytes], block: bytes) -> None:
    rest = memoryview(block)
    with _space():
        while rest:
            rest = rest[file.write(rest) :]


@contextmanager
def _space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Compressed, 3-D and piped scans need temporary space ({error.strerror}). "
            "Set TMPDIR to a folder that has room."
        ) from error

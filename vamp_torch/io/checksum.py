"""One checksum for every format: an output holds the SHA-256 of all its other bytes.

It is written with a blank, which `seal` fills in. A mark before it shows its place, whatever the format.
"""

import gzip
import hashlib
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

_MARK, _DIGITS = "vamp-torch sha256 ", 32
BLANK = _MARK + "0" * _DIGITS
_PATTERN = re.compile(f"{_MARK}([0-9a-f]{{{_DIGITS}}})".encode())
_BLOCK_BYTES = 2**19  # after each, a thread queues for Python's lock


def seal(holder: IO[bytes], *others: IO[bytes]) -> None:
    """Fill in the blank in `holder`, with a checksum that covers the `others` too."""
    place = _place(holder)
    assert place is not None
    digits = _digits(place, holder, *others)
    holder.seek(place)
    holder.write(digits)


def sealed(holder: bytes, *others: bytes) -> bytes:
    """Like `seal`, for files that are built in memory."""
    seal(file := io.BytesIO(holder), *map(io.BytesIO, others))
    return file.getvalue()


def is_intact(holder: Path, *others: Path) -> bool:
    """Whether the files are as they were sealed. A .gz file is sealed before it is compressed."""
    with ExitStack() as files:
        first, *rest = (files.enter_context(_opened(path)) for path in (holder, *others))
        if (place := _place(first)) is None:
            return False
        first.seek(place)
        return first.read(_DIGITS) == _digits(place, first, *rest)


def _opened(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if path.suffix.lower() == ".gz" else path.open("rb")


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while block := file.read(_BLOCK_BYTES):
        yield block


def _place(file: IO[bytes]) -> int | None:
    """The offset of the checksum's digits."""
    window = b""
    for block in _blocks(file):
        window = window[-len(BLANK) :] + block
        if _MARK.encode() in window and (found := _PATTERN.search(window)):  # `in` is much the quicker
            return file.tell() - len(window) + found.start(1)
    return None


def _digits(place: int, *files: IO[bytes]) -> bytes:
    """Of the files one after another, without the digits at `place`."""
    digest = hashlib.sha256()
    for file in files:
        for block in (memoryview(each) for each in _blocks(file)):
            digest.update(block[: max(place, 0)])
            digest.update(block[max(place + _DIGITS, 0) :])
            place -= len(block)
    return digest.hexdigest()[:_DIGITS].encode()

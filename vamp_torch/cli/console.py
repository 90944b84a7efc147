"""Printing. Text that came from a file cannot send escape codes to the terminal."""

import sys
from typing import Any, TextIO

from tqdm import tqdm


def plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def say(line: str) -> None:
    _write(line, sys.stdout)


def complain(line: str) -> None:
    _write(line, sys.stderr)


def _write(line: str, stream: TextIO) -> None:
    """On Windows a file or a pipe takes only the letters of one code page."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(plain(line).encode(encoding, "backslashreplace").decode(encoding), stream)


def progress_bar(unit: str, **options: Any) -> Any:
    """Shown only on a terminal."""
    return tqdm(unit=f" {unit}", disable=None, leave=False, **options)

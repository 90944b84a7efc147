"""Printing. Text that came from a file cannot send escape codes to the terminal."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from tqdm import tqdm

lost_output: list[OSError] = []  # why standard output failed, unless its reader chose to stop


def plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def say(line: str) -> None:
    if (failure := _write(line, sys.stdout)) and not isinstance(failure, BrokenPipeError):
        lost_output.append(failure)


def say_table(formats: Mapping[str, str], rows: Iterable[Sequence[Any]]) -> None:
    """`formats` has each column's heading and number format. A column without a format is text."""
    from tabulate import tabulate  # slow to import

    table = tabulate(
        [[plain(cell) if isinstance(cell, str) else cell for cell in row] for row in rows],
        headers=list(formats),
        tablefmt="plain",
        floatfmt=list(formats.values()),
        disable_numparse=[column for column, spec in enumerate(formats.values()) if not spec],
    )
    for line in table.splitlines():
        say(line)


def complain(line: str) -> None:
    _write(line, sys.stderr)


def _write(line: str, stream: TextIO | None) -> OSError | None:
    """A full or closed stream does not stop the work. Its failure is returned, and it takes no more text."""
    if stream is None:
        return None
    # On Windows a file or a pipe takes only the letters of one code page.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        tqdm.write(plain(line).encode(encoding, "backslashreplace").decode(encoding), stream)
        stream.flush()
    except OSError as error:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python's last flush would fail again
        return error
    return None


def progress_bar(unit: str, **options: Any) -> Any:
    """Shown only on a terminal."""
    return tqdm(unit=f" {unit}", disable=None if sys.stderr else True, leave=False, **options)

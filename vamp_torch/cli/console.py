"""Printing. Text that came from a file cannot send escape codes to the terminal."""

import sys
from typing import Any

from tqdm import tqdm


def plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def say(line: str) -> None:
    tqdm.write(plain(line), sys.stdout)


def complain(line: str) -> None:
    tqdm.write(plain(line), sys.stderr)


def progress_bar(unit: str, **options: Any) -> Any:
    """Shown only on a terminal."""
    return tqdm(unit=f" {unit}", disable=None, leave=False, **options)

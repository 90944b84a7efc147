"""CSV tables."""

import csv
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from vamp_torch.atomic import atomic_path
from vamp_torch.io.replacing import check_replaceable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(path: Path, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    check_replaceable(path, lambda old: is_table(old, titles))
    with (
        atomic_path(path) as staged,
        staged.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        csv.writer(file).writerows([titles, *([_as_text(cell) for cell in row] for row in rows)])


def is_table(path: Path, titles: Sequence[str]) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.readline(1024).strip() == ",".join(titles).encode()
    return False


def first_column(path: Path) -> list[str]:
    """Of one of our tables, below its title. It is empty for a damaged one."""
    cells = []
    with suppress(csv.Error), path.open(newline="", encoding="utf-8", errors="replace") as file:
        cells = [row[0] for row in csv.reader(file) if row][1:]
    return [cell[1:] if _as_text(cell[1:]) == cell else cell for cell in cells]


def _as_text(cell: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell

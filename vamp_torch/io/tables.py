"""CSV tables. Any mark within one would show as a cell, so its checksum is in a hidden file beside it."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from vamp_torch.atomic import staged, write_errors
from vamp_torch.io.checksum import BLANK, is_intact, sealed
from vamp_torch.io.replacing import check_replaceable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(path: Path, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    check_table(path, titles)
    csv.writer(text := io.StringIO()).writerows([titles, *(map(_as_text, row) for row in rows)])
    table, checksum = text.getvalue().encode(errors="replace"), checksum_path(path)
    with staged([path, checksum]) as folder, write_errors(path):
        (folder / path.name).write_bytes(table)
        (folder / checksum.name).write_bytes(sealed(f"{BLANK}\n".encode(), table))


def checksum_path(table: Path) -> Path:
    return table.with_name(f".{table.name}.checksum")


def check_table(path: Path, titles: Sequence[str]) -> None:
    check_replaceable(path, lambda old: is_unedited_table(old, titles))


def is_unedited_table(path: Path, titles: Sequence[str]) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.readline(1024).strip() == ",".join(titles).encode() and is_intact(
            checksum_path(path), path
        )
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

"""The table that ends a folder run: its flagged slices, and those with the largest predicted error."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from vamp_torch.io.record import Record
from vamp_torch.io.tables import is_table, write_table

FILE_NAME = "report.csv"
_WORST = 10


class Row(NamedTuple):
    file: str
    slice: int
    flags: str
    predicted_nmse_db: float | None


def rows_of(name: str, record: Record) -> Iterator[Row]:
    flags = defaultdict(list)
    for flag, planes in record.get("flags", {}).items():
        for plane in planes:
            flags[plane].append(flag)
    errors = dict(zip(record.get("worst_planes", ()), record.get("worst_nmse_db", ()), strict=True))
    return (
        Row(name, plane, " ".join(flags[plane]), errors.get(plane)) for plane in sorted({*flags, *errors})
    )


def summarise(rows: Iterable[Row], folder: Path) -> list[Row]:
    """The rows worth a look, which are also left in `folder`. With none, an earlier table goes."""
    rows = sorted(rows)
    errors = [
        (-row.predicted_nmse_db, row) for row in rows if row.predicted_nmse_db is not None and not row.flags
    ]
    chosen = [row for row in rows if row.flags] + [row for _, row in sorted(errors)[:_WORST]]
    if chosen:
        write_table(folder / FILE_NAME, Row._fields, chosen)
    elif is_table(folder / FILE_NAME, Row._fields):
        (folder / FILE_NAME).unlink()
    return chosen

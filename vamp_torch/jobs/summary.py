"""The table that ends a folder run: its warnings, and the slices with the largest predicted error."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from vamp_torch.io.outputs import stored_record
from vamp_torch.io.record import Record
from vamp_torch.io.tables import checksum_path, first_column, is_unedited_table, write_table

FILE_NAME = "report.csv"
_WORST = 10


class Row(NamedTuple):
    file: str
    slice: int | None  # None for a warning about the whole scan, which stands in place of the flags
    flags: str
    predicted_nmse_db: float | None


def rows_of(name: str, record: Record) -> Iterator[Row]:
    flags = defaultdict(list)
    for flag, planes in record.get("flags", {}).items():
        for plane in planes:
            flags[plane].append(flag)
    errors = dict(zip(record.get("worst_planes", ()), record.get("worst_nmse_db", ()), strict=True))
    yield from (Row(name, None, message, None) for message in record.get("warnings", ()))
    for plane in sorted({*flags, *errors}):
        yield Row(name, plane, " ".join(flags[plane]), errors.get(plane))


def summarise(rows: Iterable[Row], folder: Path, outputs: Collection[str]) -> tuple[list[Row], bool]:
    """The rows worth a look, and whether they are left in `folder`, which an edited table prevents.

    What an earlier table lists stays in it, unless it is gone or is among this run's `outputs`.
    """
    table = folder / FILE_NAME
    is_ours = is_unedited_table(table, Row._fields)
    earlier = set(first_column(table) if is_ours else ()).difference(outputs)
    rows = [*rows, *(row for name in earlier for row in rows_of(name, stored_record(folder / name)))]
    rows.sort(key=lambda row: (row.file, -1 if row.slice is None else row.slice))
    worst = sorted((row for row in rows if not row.flags), key=lambda row: -(row.predicted_nmse_db or 0))
    chosen = [row for row in rows if row.flags] + worst[:_WORST]
    if table.exists() and not is_ours:
        return chosen, False
    if chosen:
        write_table(table, Row._fields, chosen)
    else:
        table.unlink(missing_ok=True)
        checksum_path(table).unlink(missing_ok=True)
    return chosen, True

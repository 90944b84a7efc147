"""What `recon` prints while it runs, and at its end."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from vamp_torch.cli.console import complain, plain, progress_bar, say
from vamp_torch.engine.checks import flag_messages
from vamp_torch.errors import InputError
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.record import FRAMES_ALONE, Record, describe_frames_alone
from vamp_torch.jobs import summary
from vamp_torch.jobs.plan import Job

_MOST_ROWS = 40


class Report:
    """Prints each job's outcome, under a bar that counts files and fractions of them."""

    def __init__(self, jobs: int) -> None:
        self.failures = self.others = 0
        self.rows: list[summary.Row] = []
        self.bar = progress_bar(
            "files", total=jobs, bar_format="{l_bar}{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"
        )
        self.shown: dict[Job, float] = {}

    def advanced(self, job: Job, share: float) -> None:
        self.shown[job] = self.shown.get(job, 0) + share
        self._move_bar(share)

    def finished(self, job: Job, record: Record) -> None:
        self._warn(job, record)
        if job.target != PIPE:
            say(f"wrote {job.target}")

    def skipped(self, job: Job, record: Record) -> None:
        self._warn(job, record)
        say(f"skipped {job.target}: already finished with the same settings")

    def passed_over(self, job: Job, holds: str) -> None:
        self._complete(job)
        self.others += 1
        say(f"skipped {job.source}: it holds {holds}")

    def failed(self, job: Job, error: InputError) -> None:
        self._complete(job)
        self.failures += 1
        complain(f"error: {_source(job)}: {error}")

    def close(self) -> None:
        self.bar.close()

    def _warn(self, job: Job, record: Record) -> None:
        self._complete(job)
        self.rows += summary.rows_of(str(job.target), record)
        for message in (
            *record.get("warnings", ()),
            *flag_messages(record.get("flags", {}), record["settings"]),
        ):
            complain(f"warning: {_source(job)}: {message}")
        if FRAMES_ALONE in record:
            say(f"{_source(job)}: {describe_frames_alone(record[FRAMES_ALONE])}")

    def _complete(self, job: Job) -> None:
        self._move_bar(1 - self.shown.pop(job, 0))

    def _move_bar(self, files: float) -> None:
        self.bar.update(min(files, self.bar.total - self.bar.n))  # rounding must not push it past the end


def _source(job: Job) -> str:
    return "standard input" if job.source == PIPE else str(job.source)


def show_summary(rows: Sequence[Sequence[Any]], folder: Path, jobs: Sequence[Job]) -> None:
    named = (summary.Row(Path(file).relative_to(folder).as_posix(), *rest) for file, *rest in rows)
    outputs = {job.target.relative_to(folder).as_posix() for job in jobs}
    chosen, is_written = summary.summarise(named, folder, outputs)
    table = folder / summary.FILE_NAME
    if not is_written:
        complain(
            f"warning: {table} was edited or has no checksum, so it is left alone and may be out of date. "
            "Move it, and run this again to get the report."
        )
    if not chosen:
        return
    shown = [
        (plain(row.file), row.slice, row.predicted_nmse_db, plain(row.flags)) for row in chosen[:_MOST_ROWS]
    ]
    titles = ("file", "slice", "predicted NMSE (dB)", "flags")
    for line in tabulate(shown, titles, "plain", floatfmt=".1f", disable_numparse=[0, 3]).splitlines():
        say(line)
    if is_written:
        say(f"These {len(chosen)} entries are listed in {table}")

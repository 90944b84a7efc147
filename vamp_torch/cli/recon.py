"""`vamp-torch recon`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain, progress_bar, say
from vamp_torch.errors import InputError

if TYPE_CHECKING:
    from vamp_torch.pipeline.jobs import Job


class _Report:
    """Prints each job's outcome, under a bar that counts files and fractions of them."""

    def __init__(self, jobs: int, solver: str) -> None:
        self.solver, self.failures = solver, 0
        self.bar = progress_bar(
            "files", total=jobs, bar_format="{l_bar}{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"
        )
        self.shown: dict[Job, float] = {}

    def advanced(self, job: "Job", planes: int) -> None:
        self.shown[job] = self.shown.get(job, 0) + 1 / planes
        self._move_bar(1 / planes)

    def finished(self, job: "Job", diverged: list[int]) -> None:
        from vamp_torch.solvers.base import divergence_message

        self._complete(job)
        if diverged:
            complain(f"warning: {job.source}: {divergence_message(self.solver, 'slices', diverged)}")
        say(f"wrote {job.target}")

    def skipped(self, job: "Job") -> None:
        self._complete(job)
        say(f"skipped {job.target}: already finished with the same settings")

    def failed(self, job: "Job", error: InputError) -> None:
        self._complete(job)
        self.failures += 1
        complain(f"error: {job.source}: {error}")

    def close(self) -> None:
        self.bar.close()

    def _complete(self, job: "Job") -> None:
        self._move_bar(1 - self.shown.pop(job, 0))

    def _move_bar(self, files: float) -> None:
        self.bar.update(min(files, self.bar.total - self.bar.n))  # rounding must not push it past the end


@click.command()
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output
@click.option(
    "--format",
    "suffix",
    type=click.Choice(["h5", "nii", "nii.gz", "dcm", "cfl", "npy", "png"]),
    help="Of the outputs in a folder. The default is h5.",
)
@options.solver
@options.method("quality")
@click.option("--settings", type=options.PATH, help="A file that `tune` wrote.")
@click.option("--noise-variance", type=float, help="Of one complex sample. It is estimated by default.")
@options.reading
def recon(
    inputs: tuple[Path, ...],
    output: Path,
    suffix: str | None,
    mask: Path | None,
    maps: Path | None,
    reference: Path | None,
    axes: str | None,
    variable: str | None,
    **choices: Any,
) -> int:
    """Reconstruct k-space files, or folders of them.

    For one file, the output's suffix sets its format: .h5, .nii, .nii.gz, .dcm, .cfl, .npy or .png. For
    several, the output is a folder, and what is already finished there is skipped.
    """
    from vamp_torch.pipeline.files import FileRun
    from vamp_torch.pipeline.jobs import is_folder_run, plan_jobs
    from vamp_torch.pipeline.ranks import my_share
    from vamp_torch.pipeline.reading import Reading
    from vamp_torch.pipeline.settings import Settings

    settings = Settings(**choices)
    reading = Reading(axes=axes, variable=variable, mask=mask, maps=maps, reference=reference)
    every_job = plan_jobs(inputs, output, suffix and f".{suffix}", list(reading.side_files().values()))
    skip_finished = is_folder_run(inputs, output)
    with my_share() as share, closing(_Report(len(jobs := every_job[share]), settings.solver)) as report:
        FileRun(settings, reading, report, skip_finished=skip_finished).run(jobs)
    if report.failures and len(jobs) > 1:
        complain(f"{report.failures} of {len(jobs)} files failed. The same command retries only those.")
    return int(report.failures > 0)

"""`vamp-torch recon`."""

import sys
from contextlib import closing, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain
from vamp_torch.errors import InputError


@click.command()
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output
@click.option(
    "--format",
    "suffix",
    type=click.Choice(["h5", "nii", "nii.gz", "dcm", "mrd", "cfl", "npy", "png"]),
    help="The format of the outputs in a folder. The default is h5.",
)
@options.reconstruction
@click.option(
    "--phase",
    is_flag=True,
    help="Also write the phase, in radians, to NIfTI, DICOM or MRD. HDF5, cfl and NumPy always have it.",
)
@click.option(
    "--strict",
    is_flag=True,
    help="Exit with a failing status if any slice gets a flag, or any scan a warning.",
)
@click.option(
    "--patient-details",
    is_flag=True,
    help="Copy the patient and study fields of the scan's header into DICOM and MRD outputs.",
)
@options.exclude
@options.reading
def recon(
    inputs: tuple[Path, ...],
    output: Path,
    suffix: str | None,
    phase: bool,
    strict: bool,
    exclude: tuple[str, ...],
    **choices: Any,
) -> int:
    """Reconstruct k-space files, or folders of them.

    For one file, the output's suffix sets its format: .h5, .nii, .nii.gz, .dcm, .mrd, .cfl, .npy or .png. For
    several files the output is a folder, and outputs that are already finished there are skipped.

    Give - as the input or the output to read or write an ISMRMRD (MRD) stream through a pipe.
    """
    from vamp_torch.cli.report import Report, show_summary
    from vamp_torch.io.formats.mrd_stream.messages import PIPE
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.jobs.plan import is_folder_run, plan_jobs
    from vamp_torch.jobs.ranks import gathered, my_share
    from vamp_torch.jobs.run import FileRun
    from vamp_torch.jobs.slicewise import goes_slicewise, run_slicewise
    from vamp_torch.settings import Settings

    reading = InputOptions.take_from(choices)
    settings, is_folder = Settings(**choices), is_folder_run(inputs, output)
    every_job = plan_jobs(
        inputs, output, suffix and f".{suffix}", list(reading.side_files().values()), exclude, phase=phase
    )
    # Whatever is printed, also by a library, must stay out of a stream.
    with redirect_stdout(sys.stderr) if output == PIPE else nullcontext(), my_share() as share:
        with closing(Report(len(jobs := every_job[share]))) as report:
            run = FileRun(settings, reading, report, skip_finished=is_folder, phase=phase)
            if jobs and not is_folder and goes_slicewise(jobs[0], reading):
                run_slicewise(run, jobs[0])
            else:
                run.run(jobs)
        if is_folder and (rows := gathered(report.rows)) is not None:
            show_summary(rows, output, every_job)
    if report.others == len(every_job):
        raise InputError("None of the files holds k-space. Check the path.")
    if report.failures and len(jobs) > 1:
        complain(
            f"{report.failures} of {len(jobs)} files failed. Run the same command again to retry only those."
        )
    return int(report.failures > 0 or (strict and any(row.flags for row in report.rows)))

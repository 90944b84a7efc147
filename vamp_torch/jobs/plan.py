"""Which file becomes which: the inputs of a run, and the name of each output."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from vamp_torch.atomic import check_target
from vamp_torch.errors import InputError
from vamp_torch.io.detect import looks_like_scan
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.outputs import SUFFIXES, check_output, is_output, output_files, phase_setting, side_paths
from vamp_torch.io.paths import files_below, is_excluded, refuse_replacing, source_files


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    is_found: bool = False  # in a folder, so it need not be a scan
    may_move: bool = False  # an earlier output that cannot be replaced, since it lacks a checksum


def is_folder_run(inputs: Sequence[Path], output: Path) -> bool:
    """Whether `output` is a folder to fill, rather than the one output's own name."""
    is_folder = not output.suffix or (output.is_dir() and not output.name.lower().endswith(SUFFIXES))
    return len(inputs) > 1 or inputs[0].is_dir() or (is_folder and output != PIPE)


def plan_jobs(
    inputs: Sequence[Path],
    output: Path,
    suffix: str | None,
    also_read: Sequence[Path],
    exclude: Sequence[str],
    *,
    phase: bool = False,
) -> list[Job]:
    """In a folder run, outputs keep their input's relative path and take `suffix`, by default .h5."""
    if is_folder_run(inputs, output):
        if PIPE in (*inputs, output):
            raise InputError(
                "A pipe carries only one scan. Give one input, and either -o - or a file such as -o out.mrd."
            )
        if output.name.lower().endswith(SUFFIXES) and not output.is_dir():
            raise InputError(
                f"Several scans need an output folder, not {output}. "
                "Give -o FOLDER, and choose the format with --format."
            )
        scans = dict(_find_scans(inputs, output, also_read, exclude))
        if not scans:
            raise InputError("--exclude leaves no scan to reconstruct. Check its patterns.")
        jobs = _name_outputs(scans, output, suffix or ".h5", named=set(inputs))
        check_target(output / f"any{suffix or '.h5'}", folder=suffix == ".dcm")
    elif output == PIPE and suffix not in (None, ".mrd"):
        raise InputError("Standard output takes only an MRD stream. Leave out --format, or name a file.")
    elif suffix and output != PIPE and not output.name.lower().endswith(suffix):
        raise InputError(
            f"{output} does not end in {suffix}. "
            "Leave out --format, since the suffix sets the format of a single output."
        )
    else:
        jobs = [Job(inputs[0], output)]
    phase_setting(jobs[0].target, phase=phase)
    targets = [path for job in jobs for path in (job.target, *side_paths(job.target, phase=phase).values())]
    refuse_replacing(
        [file for path in targets for file in output_files(path)], [*also_read, *(job.source for job in jobs)]
    )
    if len(set(targets)) < len(targets):
        raise InputError(
            "One scan's output would have the name of another's error map or phase image. "
            "Rename the scan whose name ends in .error or .phase."
        )
    if output == PIPE and os.isatty(1):
        raise InputError(
            "An MRD stream is binary, so it is not written to a terminal. "
            "Pipe it to a program, or give -o OUT.mrd."
        )
    if not is_folder_run(inputs, output):
        check_output(output)
    return jobs


def _find_scans(
    inputs: Sequence[Path], output: Path, also_read: Sequence[Path], exclude: Sequence[str]
) -> Iterator[tuple[Path, Path]]:
    """Each file that may be a scan, with its path below the output folder."""
    extras = {half.resolve() for path in also_read for half in source_files(path)}

    def may_be_a_scan(path: Path) -> bool:
        return looks_like_scan(path) and path.resolve() not in extras and not is_output(path)

    for given in inputs:
        if not given.is_dir():
            yield from [(given, Path(given.name))] * (not is_excluded(given, exclude))
            continue
        if given.resolve() == output.resolve():
            raise InputError(f"{output} is the input folder. Choose another, so that no input is replaced.")
        scans = files_below(given, may_be_a_scan, leave_out=output)
        if not scans:
            raise InputError(f"{given} holds no k-space files. Check the path.")
        prefix = Path(given.resolve().name) if len(inputs) > 1 else Path()
        names = ((scan, scan.relative_to(given)) for scan in scans)
        yield from ((scan, prefix / name) for scan, name in names if not is_excluded(name, exclude))


def _name_outputs(scans: dict[Path, Path], output: Path, suffix: str, named: set[Path]) -> list[Job]:
    stems = Counter(str(name.with_suffix("")).casefold() for name in scans.values())
    jobs: dict[str, Job] = {}
    for source, name in scans.items():
        # a.dat beside a.npy become a.dat.h5 and a.npy.h5.
        stem = name.with_suffix("") if stems[str(name.with_suffix("")).casefold()] == 1 else name
        job = Job(source, output / f"{stem}{suffix}", is_found=source not in named, may_move=True)
        if (other := jobs.setdefault(str(job.target).casefold(), job)) is not job:
            raise InputError(
                f"{other.source} and {source} would both be written to {job.target}. "
                "Give the folder that holds them both."
            )
    return list(jobs.values())

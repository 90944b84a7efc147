"""Which file becomes which: the inputs of a run, and the name of each output."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from vamp_torch.atomic import check_target
from vamp_torch.errors import InputError
from vamp_torch.io.paths import files_below, refuse_replacing, source_files
from vamp_torch.io.readers import looks_like_scan, open_scan
from vamp_torch.io.writers import SUFFIXES, check_output, output_files, stored_settings


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path


def is_folder_run(inputs: Sequence[Path], output: Path) -> bool:
    """Whether `output` is a folder to fill, rather than the one output's own name."""
    is_folder = not output.suffix or (output.is_dir() and not output.name.lower().endswith(SUFFIXES))
    return len(inputs) > 1 or inputs[0].is_dir() or is_folder


def plan_jobs(
    inputs: Sequence[Path], output: Path, suffix: str | None, also_read: Sequence[Path] = ()
) -> list[Job]:
    """In a folder run, outputs keep their input's relative path and take `suffix`, by default .h5."""
    if is_folder_run(inputs, output):
        if output.name.lower().endswith(SUFFIXES) and not output.is_dir():
            raise InputError(f"Several scans need a folder, not {output}. Give -o FOLDER, and --format.")
        jobs = _name_outputs(dict(_find_scans(inputs, output, also_read)), output, suffix or ".h5")
        check_target(output / f"any{suffix or '.h5'}", folder=suffix == ".dcm")
    elif suffix and not output.name.lower().endswith(suffix):
        raise InputError(f"{output} does not end in {suffix}. Leave out --format: the suffix decides.")
    else:
        check_output(output)
        jobs = [Job(inputs[0], output)]
    written = [path for job in jobs for path in output_files(job.target)]
    refuse_replacing(written, [*also_read, *(job.source for job in jobs)])
    return jobs


def refuse_replacing_scan(target: Path) -> None:
    """Raw data cannot be made again, so it is kept even when it is not an input of this run."""
    if target.is_file() and stored_settings(target) is None:
        for axes in (None, "chw"):
            try:
                open_scan(target, axes=axes)
            except InputError:
                continue
            raise InputError(f"{target} holds k-space, which is never replaced. Choose another output.")


def _find_scans(
    inputs: Sequence[Path], output: Path, also_read: Sequence[Path]
) -> Iterator[tuple[Path, Path]]:
    """Each scan, with its path below the output folder."""
    extras = {half.resolve() for path in also_read for half in source_files(path)}

    def is_scan(path: Path) -> bool:
        return looks_like_scan(path) and path.resolve() not in extras and stored_settings(path) is None

    for given in inputs:
        if not given.is_dir():
            yield given, Path(given.name)
            continue
        if given.resolve() == output.resolve():
            raise InputError(f"{output} is the input folder. Choose another, so that no input is replaced.")
        scans = files_below(given, is_scan, leave_out=output)
        if not scans:
            raise InputError(f"{given} holds no k-space files. Check the path.")
        prefix = Path(given.resolve().name) if len(inputs) > 1 else Path()
        yield from ((scan, prefix / scan.relative_to(given)) for scan in scans)


def _name_outputs(scans: dict[Path, Path], output: Path, suffix: str) -> list[Job]:
    stems = Counter(str(name.with_suffix("")).casefold() for name in scans.values())
    jobs: dict[str, Job] = {}
    for source, name in scans.items():
        # a.dat beside a.npy become a.dat.h5 and a.npy.h5.
        stem = name.with_suffix("") if stems[str(name.with_suffix("")).casefold()] == 1 else name
        job = Job(source, output / f"{stem}{suffix}")
        if (other := jobs.setdefault(str(job.target).casefold(), job)) is not job:
            raise InputError(
                f"{other.source} and {source} would share {job.target}. Give their common folder."
            )
    return list(jobs.values())

"""Which file becomes which: the inputs of a run, and the name of each output."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from vamp_torch.atomic import check_target
from vamp_torch.errors import InputError
from vamp_torch.io.readers import looks_like_scan
from vamp_torch.io.readers.cfl import cfl_half
from vamp_torch.io.writers import SUFFIXES, check_output, output_files


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path


def is_folder_run(inputs: Sequence[Path], output: Path) -> bool:
    """Whether `output` is a folder to fill, rather than the one output's own name."""
    named_as_output = output.name.lower().endswith(SUFFIXES)
    return len(inputs) > 1 or inputs[0].is_dir() or (output.is_dir() and not named_as_output)


def plan_jobs(
    inputs: Sequence[Path], output: Path, suffix: str | None, also_read: Sequence[Path] = ()
) -> list[Job]:
    """In a folder run, outputs keep their input's relative path and take `suffix`, by default .h5."""
    if not is_folder_run(inputs, output):
        if suffix and not output.name.lower().endswith(suffix):
            raise InputError(f"{output} does not end in {suffix}. Leave out --format: the suffix decides.")
        jobs = [Job(inputs[0], output)]
    else:
        if output.name.lower().endswith(SUFFIXES) and not output.is_dir():
            raise InputError(f"Several scans need a folder, not {output}. Give -o FOLDER, and --format.")
        check_target(output, folder=True)
        jobs = _name_outputs(dict(_find_scans(inputs, output)), output, suffix or ".h5")
    _protect_inputs(jobs, also_read)
    if not is_folder_run(inputs, output):
        check_output(output)
    return jobs


def files_below(folder: Path, wanted: Callable[[Path], bool], *, leave_out: Path | None = None) -> list[Path]:
    """Sorted, and skipping hidden folders. Links to folders are followed, each target once."""
    seen = {leave_out.resolve()} if leave_out else set()
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_unreadable):
        here = Path(parent)
        if here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [here / name for name in names if wanted(here / name)]
    return sorted(found)


def _refuse_unreadable(error: OSError) -> None:
    raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.")


def _find_scans(inputs: Sequence[Path], output: Path) -> Iterator[tuple[Path, Path]]:
    """Each scan, with its path below the output folder."""
    for given in inputs:
        if not given.is_dir():
            yield given, Path(given.name)
            continue
        if given.resolve() == output.resolve():
            raise InputError(f"{output} is the input folder. Choose another, so that no input is replaced.")
        scans = files_below(given, looks_like_scan, leave_out=output)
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


def _protect_inputs(jobs: Sequence[Job], also_read: Sequence[Path]) -> None:
    refuse_replacing(
        [path for job in jobs for path in output_files(job.target)],
        [*also_read, *(job.source for job in jobs)],
    )


def refuse_replacing(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Compare the files themselves, since links and case-blind disks give one file many names."""
    read = {_identity(half) for path in inputs for half in source_files(path)}
    for path in outputs:
        if path.exists() and _identity(path) in read:
            raise InputError(f"{path} is an input, which is never replaced. Choose another output.")


def source_files(path: Path) -> list[Path]:
    """The files that reading `path` touches: itself, or both halves of a cfl pair."""
    is_pair = path.suffix.lower() in (".cfl", ".hdr") or not path.exists()
    halves = [cfl_half(path, ".cfl"), cfl_half(path, ".hdr")] if is_pair else [path]
    return [half for half in halves if half and half.exists()]


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino

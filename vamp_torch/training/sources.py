"""What a training run learns from: the images, or else the undersampled scans, among the user's files."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.guards import NotKspaceError, blaming
from vamp_torch.io.paths import is_excluded, source_files
from vamp_torch.io.readers import anatomy_among, find_files, open_files
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.truths import true_planes
from vamp_torch.training.patients import patient_of
from vamp_torch.training.slices import SMALLEST_SIDE, SliceStore

Say = Callable[[str], None]


@dataclass
class Listing:
    """The files of data in the inputs, which are files or folders."""

    inputs: Sequence[Path]
    files: list[Path]
    names: dict[Path, Path]  # each file's path below its input

    def matching(self, pattern: str) -> tuple[set[Path], set[Path]]:
        """The files that it matches by their path below the input, and by their path as given."""
        below = {file for file in self.files if is_excluded(self.names[file], [pattern])}
        given = {file for file in self.files if is_excluded(file, [pattern])}
        # What all paths share, such as the home folder, singles out nothing.
        return below, set() if given.issuperset(self.files) else given

    def pass_over(self, path: Path, error: InputError, say: Say) -> None:
        """Unless the file is broken, and was named rather than found."""
        if path in self.inputs and not isinstance(error, NotKspaceError):
            raise error
        say(f"skipped {error}")


@dataclass
class Sources:
    """A scan whose planes are of both kinds is in both `files` and `undersampled`."""

    listing: Listing
    slices: SliceStore
    files: list[Path] = field(default_factory=list)  # of each slice
    undersampled: dict[Path, ScanReader] = field(default_factory=dict)
    undersampled_slices: int = 0
    patients: dict[Path, str] = field(default_factory=dict, repr=False)  # of the files that name one


def list_files(inputs: Sequence[Path], exclude: Sequence[str], warn: Say = warnings.warn) -> Listing:
    found = [(file, source) for source in inputs for file in find_files(source)]
    names = {file: file.relative_to(source) if source.is_dir() else file for file, source in found}
    everything, excluded = Listing(inputs, [file for file, _ in found], names), set[Path]()
    for pattern in exclude:
        below, given = everything.matching(pattern)
        # A pattern that finds files within the inputs must not also take a whole input by its name.
        excluded |= below or given
        if not (below or given):
            warn(f"--exclude {pattern} matches no file. Check the pattern.")
    return Listing(inputs, [file for file in everything.files if file not in excluded], names)


def candidates(listing: Listing, reading: InputOptions, say: Say) -> list[Path]:
    """Without masks and the like, earlier outputs, and what is not anatomy."""
    beside = {half.resolve() for file in reading.side_files().values() for half in source_files(file)}
    files = [file for file in listing.files if file in listing.inputs or file.resolve() not in beside]
    return anatomy_among(files, listing.inputs, say, with_outputs=False)


def read_sources(
    listing: Listing,
    reading: InputOptions,
    cache: Path,
    say: Say,
    *,
    prefers_kspace: bool,
    warn: Say = warnings.warn,
) -> Sources:
    files, sources = candidates(listing, reading, say), Sources(listing, SliceStore(cache))
    for path, content in open_files(files, prefers_kspace=prefers_kspace, **reading.scan_options()):
        try:
            volumes = _volumes(path, content, reading, warn)
            if patient := patient_of(path, content):
                sources.patients[path] = patient
        except InputError as error:
            listing.pass_over(path, error, say)
            continue
        count = sum(sources.slices.add(volume) for volume in volumes if volume is not None)
        sources.files += [path] * count
        if isinstance(content, ScanReader) and (undersampled := sum(volume is None for volume in volumes)):
            sources.undersampled[path] = content
            sources.undersampled_slices += undersampled
        elif not count:
            say(f"skipped {path}: its slices are empty, or under {SMALLEST_SIDE} pixels a side.")
    return sources


def _volumes(
    path: Path, content: ScanReader | list[np.ndarray] | InputError, reading: InputOptions, warn: Say
) -> Sequence[np.ndarray | None]:
    """Of what `open_files` gave, with None for each undersampled plane."""
    if isinstance(content, InputError):
        raise content
    if not isinstance(content, ScanReader):
        return content
    for message in content.warnings:
        warn(f"{path}: {message}")
    with blaming(path):
        return list(true_planes(*reading.completed(content)))

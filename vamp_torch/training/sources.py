"""What a training run learns from: the images, or else the undersampled scans, among the user's files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from vamp_torch.errors import InputError
from vamp_torch.io.guards import NotKspaceError, blaming
from vamp_torch.io.paths import is_excluded
from vamp_torch.io.readers import find_files, open_files
from vamp_torch.io.scan import Scan
from vamp_torch.pipeline.reading import Reading
from vamp_torch.pipeline.truths import is_complete, volumes_of
from vamp_torch.training.slices import SMALLEST_SIDE, SliceStore

Say = Callable[[str], None]


@dataclass
class Sources:
    slices: SliceStore
    files: list[Path] = field(default_factory=list)  # of each slice
    undersampled: dict[Path, Scan] = field(default_factory=dict)


def list_files(inputs: Sequence[Path], exclude: Sequence[str]) -> list[Path]:
    found = (
        (file, file.relative_to(source) if source.is_dir() else file)
        for source in inputs
        for file in find_files(source)
    )
    return [file for file, name in found if not is_excluded(name, exclude)]


def read_sources(
    files: Sequence[Path], named: Sequence[Path], reading: Reading, cache: Path, say: Say
) -> Sources:
    """A file that cannot be used is passed over, unless it is broken and was `named` rather than found."""
    sources = Sources(SliceStore(cache))
    for path, content in open_files(files, **reading.scan_options()):
        try:
            with blaming(path):
                if isinstance(content, Scan) and not is_complete(content):
                    sources.undersampled[path] = content
                    continue
            volumes = volumes_of(path, content)
        except InputError as error:
            if path in named and not isinstance(error, NotKspaceError):
                raise
            if getattr(error, "holds", None) != "a phase":  # its magnitudes have brought it along
                say(f"passed over {error}")
            continue
        count = sum(sources.slices.add(volume) for volume in volumes)
        sources.files += [path] * count
        if not count:
            say(f"passed over {path}: its slices are empty, or under {SMALLEST_SIDE} pixels a side.")
    return sources

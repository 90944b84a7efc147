"""Finding input files, and keeping outputs off them."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import xxhash

from vamp_torch.errors import InputError
from vamp_torch.io.formats.cfl import cfl_half
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.listing import split_variable
from vamp_torch.io.replacing import EARLIER_OUTPUTS

_SAMPLED_BLOCKS, _BLOCK_BYTES = 64, 2**16
_LARGE_BLOCK_BYTES = 2**22  # each takes Python's lock twice from the thread that drives the GPU
_UNSEARCHED_FOLDER = re.compile(rf"\..*|{EARLIER_OUTPUTS}(-\d+)?", re.DOTALL)


def files_below(folder: Path, wanted: Callable[[Path], bool], *, leave_out: Path | None = None) -> list[Path]:
    """Sorted, without what is hidden or moved aside. Links to folders are followed, each target once."""
    seen = {leave_out.resolve()} if leave_out else set()
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_unreadable):
        here = Path(parent)
        if here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        folders[:] = sorted(name for name in folders if not _UNSEARCHED_FOLDER.fullmatch(name))
        found += [here / name for name in names if name[0] != "." and wanted(here / name)]
    return sorted(found)


def is_excluded(path: Path, patterns: Iterable[str]) -> bool:
    """Whether a shell pattern matches the relative path, a folder on it, or its name."""
    forms = [*path.parts, *(each.as_posix() for each in (path, *path.parents[:-1]))]
    return any(fnmatch(form, pattern.rstrip("/")) for form in forms for pattern in patterns)


def _refuse_unreadable(error: OSError) -> None:
    raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.")


def refuse_replacing(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Compare the files themselves, since links and case-blind disks give one file many names."""
    read = {_identity(half) for path in inputs for half in source_files(path)}
    for path in outputs:
        if os.path.exists(path) and _identity(path) in read:  # noqa: PTH110, as `Path` raises on a long name
            raise InputError(f"{path} is an input, which is never replaced. Choose another output.")


def source_files(path: Path) -> list[Path]:
    """The files that reading `path` touches: itself, or both halves of a cfl pair."""
    if path == PIPE:
        return []
    path = split_variable(path)[0]
    is_pair = path.suffix.lower() in (".cfl", ".hdr") or not path.exists()
    halves = [cfl_half(path, ".cfl"), cfl_half(path, ".hdr")] if is_pair else [path]
    return [half for half in halves if half and half.exists()]


def content_digest(path: Path) -> str:
    """Of all of a small input, or of blocks spread through a large one, which tells one scan from another."""
    digest = hashlib.sha256()
    for half in source_files(path):
        size = half.stat().st_size
        with half.open("rb") as file:
            for start in range(0, size, max(_BLOCK_BYTES, size // _SAMPLED_BLOCKS)):
                file.seek(start)
                digest.update(file.read(_BLOCK_BYTES))
    return digest.hexdigest()[:16]


def whole_digest(path: Path) -> str:
    """Of every byte of an input. SHA-256 would take longer than a GPU takes to reconstruct it."""
    digest, buffer = xxhash.xxh3_64(), np.empty(_LARGE_BLOCK_BYTES, np.uint8).data
    for half in filter(Path.is_file, source_files(path)):
        with half.open("rb") as file:
            while size := file.readinto(buffer):
                digest.update(buffer[:size])
    return str(digest.hexdigest())


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino

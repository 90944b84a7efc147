"""Outputs appear whole or not at all."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from vamp_torch.errors import InputError


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder beside `target`, and move that file into place."""
    check_target(target)
    with staged([target]) as folder, write_errors(target):
        yield folder / target.name


@contextmanager
def write_errors(target: Path, remedy: str = "Free some space or choose another output") -> Iterator[None]:
    """Report a failure of the file system as a failure to write `target`."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"Cannot write {target}: {reason}. {remedy}.") from error


def check_target(target: Path, *, folder: bool = False) -> None:
    """Refuse, before any work, a path where a file (or a folder) cannot be written."""
    with write_errors(target):
        parent = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not parent.is_dir():
            reason = f"{parent} is not a folder"
        elif not os.access(parent, os.W_OK | os.X_OK):
            reason = f"the folder {parent} is read-only"
        elif not target.exists():
            return
        elif not (target.is_dir() if folder else target.is_file()):
            reason = f"it exists and is not a {'folder' if folder else 'regular file'}"
        elif not os.access(target, os.W_OK):
            reason = "it is read-only"
        else:
            return
    raise InputError(f"Cannot write {target}: {reason}. Choose another output.")


@contextmanager
def staged(
    targets: Sequence[Path], obsolete: Sequence[Path] = (), kept: Mapping[Path, Path] | None = None
) -> Iterator[Path]:
    """Yield a hidden folder in which to build `targets` under their own names, then move them into place.

    The targets share a parent with the `obsolete` files, which go as they come. The `kept` files then
    move to their new paths. Whatever else the folder holds is discarded. The body's errors pass unchanged.
    """
    first, kept = targets[0], {} if kept is None else kept
    # Shortened, so that the longest name that the file system allows still has a staging folder.
    staging = first.with_name(f".{first.name[:40]}.{zlib.crc32(os.fsencode(first.name)):08x}.partial")
    new_parents = [
        parent for path in (first, *kept.values()) for parent in path.parents if not os.path.lexists(parent)
    ]
    private = None
    try:
        with write_errors(first):
            shutil.rmtree(staging, ignore_errors=True)  # left by a killed run
            staging.mkdir(parents=True, exist_ok=True)
            # If two live runs share a target, the first fails rather than publish half of the second's file.
            private = Path(tempfile.mkdtemp(dir=staging))
        yield private
        with write_errors(first):
            _publish(private, targets, obsolete, kept)
    except InputError as error:
        if private and isinstance(error.__cause__, FileNotFoundError) and not private.exists():
            raise InputError(
                f"Cannot write {first}: another run took it over, or its hidden folder was deleted. "
                "Give each run its own output."
            ) from error
        raise
    finally:
        if private:
            shutil.rmtree(private, ignore_errors=True)
        for leftover in (staging, *new_parents):
            with suppress(OSError):  # not empty, so in use
                leftover.rmdir()


def _publish(
    folder: Path, targets: Sequence[Path], obsolete: Sequence[Path], kept: Mapping[Path, Path]
) -> None:
    moves = [(folder / target.name, target) for target in targets]
    for source, _ in moves:
        for file in source.iterdir() if source.is_dir() else [source]:
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())  # network disks may report that they are full only now
    if len(moves) == 1 and moves[0][0].is_file() and not obsolete and not kept:
        moves[0][0].replace(targets[0])
        return
    # No single rename replaces a folder or a pair. Setting the old ones aside first never mixes old and new.
    aside = Path(tempfile.mkdtemp(dir=folder))
    # The first target goes first and comes last, so it is never there without the others.
    leaving = {old: aside / old.name for old in (*targets, *obsolete)} | dict(kept)
    moves = [move for move in leaving.items() if os.path.lexists(move[0])] + moves[::-1]
    for place in kept.values():
        place.parent.mkdir(exist_ok=True)
    done = []
    try:
        for source, destination in moves:
            source.replace(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.replace(source)
        raise

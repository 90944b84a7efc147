"""Planes stream into an output that appears only once it is whole."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from vamp_torch.atomic import staged, write_errors
from vamp_torch.errors import InputError, ScanWarning
from vamp_torch.io.formats import mrd_images, nifti
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.outputs import (
    NO_CHECKSUM,
    check_output,
    format_of,
    is_disposable,
    is_own_sidecar,
    lacks_checksum,
    parts,
    places_aside,
    side_paths,
    sidecar_path,
    stored_record,
)
from vamp_torch.io.record import (
    FRAMES_ALONE,
    INCOMPLETE,
    PHASE,
    SOFTWARE,
    Append,
    Arrays,
    Record,
    make_record,
    predicted_nmse,
    report_of,
    warnings_entry,
)
from vamp_torch.io.scan import Layout


class Writer:
    """Takes an output's planes in order, in batches. `beside` has the side outputs, by what they hold."""

    def __init__(
        self, path: Path, layout: Layout, append: Append, warnings: Sequence[str] = (), **beside: Append
    ) -> None:
        self._path, self.layout, self._append, self._beside = path, layout, append, beside
        self._warnings = warnings
        self._flags: list[int] = []
        self._alone: list[bool] = []
        self._nmse: list[float] = []

    @property
    def written(self) -> int:
        return len(self._flags)

    def write(self, arrays: Arrays, flags: Sequence[int] = (), alone: Sequence[bool] = ()) -> None:
        """Add the next planes. `alone` tells of each whether it is among the record's `frames_alone`."""
        arrays = {
            name: np.asarray(array, np.complex64 if name == "image" else np.float32)
            for name, array in arrays.items()
        }
        shapes, count = {array.shape for array in arrays.values()}, len(arrays["image"])
        room, shape = self.layout.count - self.written, tuple(self.layout.image_shape)
        if shapes != {(count, *shape)} or count > room:
            raise ValueError(f"Expected up to {room} planes of {shape}, got {shapes}.")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError(
                f"{self._path} was not written, since the result is NaN or infinite. Try another solver."
            )
        flags, alone = flags or [0] * count, alone or [False] * count
        marks = {"flags": np.array(flags, np.int32)} | ({FRAMES_ALONE: np.array(alone)} if any(alone) else {})
        with write_errors(self._path):
            self._append(self.written, {**arrays, **marks})
            for holds, append in self._beside.items():
                values = np.angle(arrays["image"]) if holds == PHASE else arrays[holds]
                append(self.written, dict.fromkeys(("image", "reconstruction"), values))
        self._flags += flags
        self._alone += alone
        self._nmse += predicted_nmse(arrays)

    def report(self) -> Record:
        return report_of(self._flags, self._nmse, self._warnings, self._alone)


@contextmanager
def open_writer(
    path: Path,
    layout: Layout,
    settings: Mapping[str, Any],
    *,
    with_error: bool = False,
    warnings: Sequence[str] = (),
    may_move: bool = False,
) -> Iterator[Writer]:
    """Write `path` whole or not at all. `settings` holds JSON values. The body's errors pass unchanged.

    With `may_move`, an earlier output that lacks a checksum is moved aside, with those beside it.
    """
    module, sides = format_of(path), side_paths(path, error=with_error, phase=PHASE in settings)
    stale = [
        part
        for holds, side in side_paths(path).items()
        if holds not in sides and is_disposable(side, holds)
        for part in parts(side)
    ]
    record = make_record(module.FORMAT_VERSION, layout, settings) | warnings_entry(warnings)
    sidecars = _sidecars(path, layout, stale)
    with write_errors(path):
        earlier = [path, *side_paths(path).values()] if may_move else []
        aside = places_aside(list(filter(lacks_checksum, earlier)))
    with _building([path, *sides.values()], stale, list(sidecars), aside) as (folder, handles):
        with write_errors(path):
            for sidecar, content in sidecars.items():
                (folder / sidecar.name).write_bytes(content)
            append = handles.enter_context(module.writer(folder / path.name, layout, record))
            beside = {
                holds: handles.enter_context(
                    module.writer(folder / to.name, layout, record | {"holds": holds})
                )
                for holds, to in sides.items()
            }
        yield (writer := Writer(path, layout, append, warnings, **beside))
        if writer.written != layout.count:
            raise ValueError(f"Only {writer.written} of the {layout.count} planes of {path} were written.")
        record.update(writer.report())
    _warn_of_move(aside, f"It {NO_CHECKSUM}.")


def _warn_of_move(aside: Mapping[Path, Path], cause: str) -> None:
    if aside:
        old, new = next(iter(aside.items()))
        warn(
            f"The earlier {old} was moved to {new.parent}. {cause} Delete it there if you do not need it.",
            ScanWarning,
            3,
        )


def _sidecars(path: Path, layout: Layout, stale: list[Path]) -> dict[Path, bytes]:
    """The one to write, if any. One that no longer applies joins the `stale`, and a user's own is left."""
    if (sidecar := sidecar_path(path)) is None:
        return {}
    content = nifti.sidecar(layout)
    if is_own_sidecar(sidecar):
        stale += [] if content else [sidecar]
    elif content and os.path.lexists(sidecar):
        warn(
            f"{sidecar} holds something that {SOFTWARE} did not write, so it is left as it is, and may not "
            f"describe {path.name}. Delete it and write the output again to get the scan's own times.",
            ScanWarning,
            2,
        )
        return {}
    return {sidecar: content} if content else {}


@contextmanager
def open_stream(path: Path, settings: Mapping[str, Any]) -> Iterator[mrd_images.ImageStream]:
    """As `open_writer`, for MRD images whose layouts become known one slice at a time."""
    record = make_record(mrd_images.FORMAT_VERSION, None, settings)
    aside: dict[Path, Path] = {}
    with _building([path], (), (), aside) as (folder, handles):
        with write_errors(path):
            stream = handles.enter_context(mrd_images.open_images(folder / path.name, record))
        yield stream
        if stream.has_given_up and path != PIPE:
            with write_errors(path):
                is_whole = (earlier := stored_record(path)) and INCOMPLETE not in earlier
                aside |= places_aside([path] if is_whole else [])
    _warn_of_move(aside, "It is complete, and the new one is not.")


@contextmanager
def _building(
    targets: list[Path], stale: Sequence[Path], sidecars: Sequence[Path], aside: Mapping[Path, Path]
) -> Iterator[tuple[Path, ExitStack]]:
    """The folder in which to build the targets, and the stack that closes their files.

    The body may still add to the files that are moved `aside`.
    """
    for target in targets:
        check_output(target, may_move=target in aside)
    files = [part for target in targets for part in parts(target)] + list(sidecars)
    with nullcontext(Path()) if targets == [PIPE] else staged(files, stale, aside) as folder:
        handles = ExitStack()
        try:
            yield folder, handles
        except BaseException as error:
            with suppress(OSError):  # closing on a full disk fails too, and must not hide the first error
                handles.__exit__(type(error), error, error.__traceback__)
            raise
        with write_errors(targets[0]):
            handles.close()
        for target in targets:  # someone may have put their own files there during a long run
            check_output(target, may_move=target in aside)

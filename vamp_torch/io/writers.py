"""Planes stream into an output that appears only once it is whole."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.atomic import staged, write_errors
from vamp_torch.errors import InputError
from vamp_torch.flags import planes_by_flag
from vamp_torch.io.outputs import check_output, error_path, format_of, parts, stored_record
from vamp_torch.io.record import Append, Arrays, Record, make_record
from vamp_torch.io.scan import Layout

_WORST = 10


class Writer:
    """Takes an output's planes in order, a batch at a time."""

    def __init__(
        self, path: Path, layout: Layout, append: Append, append_error: Append | None = None
    ) -> None:
        self._path, self._layout, self._append, self._append_error = path, layout, append, append_error
        self._flags: list[int] = []
        self._errors: list[float] = []

    @property
    def written(self) -> int:
        return len(self._flags)

    def write(self, arrays: Arrays, flags: Sequence[int] = ()) -> None:
        """Add the next planes."""
        arrays = {
            name: np.asarray(array, np.complex64 if name == "image" else np.float32)
            for name, array in arrays.items()
        }
        shapes, count = {array.shape for array in arrays.values()}, len(arrays["image"])
        room, shape = self._layout.count - self.written, tuple(self._layout.image_shape)
        if shapes != {(count, *shape)} or count > room:
            raise ValueError(f"Expected up to {room} planes of {shape}, got {shapes}.")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError(f"Not writing {self._path}: the result is NaN or infinite. Try another solver.")
        with write_errors(self._path):
            self._append(self.written, arrays)
            if self._append_error:
                self._append_error(self.written, dict.fromkeys(("image", "reconstruction"), arrays["error"]))
        self._flags += flags or [0] * count
        if "error" in arrays:
            errors, images = (
                np.square(arrays[name], dtype=float).sum((1, 2)) for name in ("error", "reconstruction")
            )
            self._errors += np.divide(errors, images, out=np.zeros(count), where=images > 0).tolist()

    def report(self) -> Record:
        """The flagged planes, and the numbers and predicted NMSE in dB of those with the largest error."""
        worst = [plane for plane in np.argsort(self._errors)[::-1][:_WORST].tolist() if self._errors[plane]]
        errors = {
            "worst_planes": worst,
            "worst_nmse_db": [round(10 * math.log10(self._errors[plane]), 2) for plane in worst],
        }
        return {"flags": planes_by_flag(self._flags), **(errors if worst else {})}


@contextmanager
def open_writer(
    path: Path, layout: Layout, settings: Mapping[str, Any], *, with_error: bool = False
) -> Iterator[Writer]:
    """Write `path` whole or not at all. `settings` holds JSON values. The body's errors pass unchanged."""
    module, beside = format_of(path), error_path(path)
    targets = [path, beside] if beside and with_error else [path]
    stale = (
        parts(beside) if beside and not with_error and stored_record(beside).get("holds") == "error" else []
    )
    record = make_record(module.FORMAT_VERSION, layout, settings)
    records = [record, record | {"holds": "error"}]
    for target in targets:
        check_output(target)
    with staged([part for target in targets for part in parts(target)], obsolete=stale) as folder:
        handles = ExitStack()
        try:
            with write_errors(path):
                opened = (
                    module.writer(folder / to.name, layout, its)
                    for to, its in zip(targets, records, strict=False)
                )
                writer = Writer(path, layout, *[handles.enter_context(each) for each in opened])
            yield writer
            if writer.written != layout.count:
                raise ValueError(
                    f"Only {writer.written} of the {layout.count} planes of {path} were written."
                )
        except BaseException as error:
            with suppress(OSError):  # closing on a full disk fails too, and must not hide the first error
                handles.__exit__(type(error), error, error.__traceback__)
            raise
        record.update(writer.report())
        with write_errors(path):
            handles.close()
        for target in targets:
            check_output(target)  # someone may have put their own files there during a long run

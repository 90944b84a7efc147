"""Planes stream into an output that appears only once it is whole."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.atomic import staged, write_errors
from vamp_torch.errors import InputError
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.formats import check_output, format_of, parts
from vamp_torch.io.writers.record import make_record


class Writer:
    """Takes an output's planes in order, a batch at a time."""

    def __init__(self, path: Path, layout: Layout, append: Append) -> None:
        self._path, self._layout, self._append = path, layout, append
        self.written = 0

    def write(self, arrays: Arrays) -> None:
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
        self.written += count


@contextmanager
def open_writer(path: Path, layout: Layout, settings: Mapping[str, Any]) -> Iterator[Writer]:
    """Write `path` whole or not at all. `settings` holds JSON values. The body's errors pass unchanged."""
    check_output(path)
    with staged(parts(path)) as folder:
        handles = ExitStack()
        with write_errors(path):
            opened = format_of(path).writer(folder / path.name, layout, make_record(layout, settings))
            writer = Writer(path, layout, handles.enter_context(opened))
        try:
            yield writer
            if writer.written != layout.count:
                raise ValueError(
                    f"Only {writer.written} of the {layout.count} planes of {path} were written."
                )
        except BaseException as error:
            with suppress(OSError):  # closing on a full disk fails too, and must not hide the first error
                handles.__exit__(type(error), error, error.__traceback__)
            raise
        with write_errors(path):
            handles.close()
        check_output(path)  # someone may have put their own files there during a long run

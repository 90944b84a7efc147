"""What every output says about how it was made, and what a format of outputs provides."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from vamp_torch._version import __version__
from vamp_torch.flags import listed, planes_by_flag
from vamp_torch.io.checksum import BLANK
from vamp_torch.io.scan import Layout
from vamp_torch.io.times import echo_times, inversion_times

SOFTWARE = "vamp-torch"
# Keys of the settings: the type that the network ran in, and digests of the inputs.
ARITHMETIC, CONTENTS = "arithmetic", "contents"
PHASE = "phase"  # a key of the settings: a format of magnitudes also gets the phase
CHECKSUM = "checksum"  # a key of the record: what `seal` fills in, or in earlier releases a CRC-32
INCOMPLETE = "incomplete"  # a key of the record: why a stream ended before all its images were written
WARNINGS = "warnings"  # a key of the record: signs that the input was misread
FRAMES_ALONE = "frames_alone"  # a key of the record: planes that were to be solved jointly, and were not
# What an output beside the image `holds`, in the user's words.
SIDE_OUTPUTS = {"error": "an error map", PHASE: "a phase image"}
_WORST = 10

Record = dict[str, Any]
# Each is (planes, h, w): the complex `image`, its magnitudes as `reconstruction`, and perhaps their `error`.
# A format's writer also gets the (planes,) `flags`, and `frames_alone` if that is true of any.
Arrays = Mapping[str, np.ndarray]
Append = Callable[[int, Arrays], None]  # takes the number of the first plane


class OutputFormat(Protocol):
    """A module of `formats`. None of them minds failures: they write into a staging folder."""

    FORMAT_VERSION: int

    def writer(self, path: Path, layout: Layout, record: Record) -> AbstractContextManager[Append]:
        """The record is complete only once all planes are in. The writer ends by sealing its files."""

    def read_record(self, path: Path) -> Record | None:
        """The record of a whole output. For any other file it gives None or raises."""

    def read_planes(self, path: Path) -> tuple[np.ndarray | None, np.ndarray]:
        """The image as stored, if any, and the magnitudes: each (planes, h, w)."""


def make_record(version: int, layout: Layout | None, settings: Mapping[str, Any]) -> Record:
    """The layout of a stream is not known when it starts."""
    described = _described(layout) if layout else {}
    return {
        "format_version": version,
        "version": __version__,
        CHECKSUM: BLANK,
        **described,
        "settings": dict(settings),
    }


def _described(layout: Layout) -> Record:
    """Times are in milliseconds, in the order of their axis, or as the header lists them if none fits."""
    record: Record = {"stack": [int(size) for size in layout.stack], "stack_axes": list(layout.stack_axes)}
    for name, times in (("echo_times", echo_times(layout)), ("inversion_times", inversion_times(layout))):
        if stated := getattr(layout.acquisition, name):
            record[name] = list(stated) if np.isnan(times).any() else times.ravel().tolist()
    return record


def predicted_nmse(arrays: Arrays) -> list[float]:
    """Of each plane, or 0 where there is no error map or no image."""
    count = len(arrays["image"])
    if "error" not in arrays:
        return [0.0] * count
    errors, images = (
        np.square(arrays[name], dtype=float).sum((1, 2)) for name in ("error", "reconstruction")
    )
    return list(np.divide(errors, images, out=np.zeros(count), where=images > 0).tolist())


def report_of(
    flags: Sequence[int], nmse: Sequence[float], warnings: Sequence[str] = (), alone: Sequence[bool] = ()
) -> Record:
    """The flagged planes, the number and predicted NMSE in dB of the worst ones, and the warnings."""
    worst = [plane for plane in np.argsort(nmse)[::-1][:_WORST].tolist() if nmse[plane]]
    errors = {
        "worst_planes": worst,
        "worst_nmse_db": [round(10 * math.log10(nmse[plane]), 2) for plane in worst],
    }
    return {
        "flags": planes_by_flag(flags),
        **(errors if worst else {}),
        **warnings_entry(warnings),
        **alone_entry(alone),
    }


def alone_entry(alone: Sequence[bool]) -> Record:
    return {FRAMES_ALONE: np.flatnonzero(alone).tolist()} if any(alone) else {}


def describe_frames_alone(planes: Sequence[int]) -> str:
    return f"The frames in planes {listed(planes)} were solved one by one, since they cannot help each other."


def warnings_entry(warnings: Iterable[str]) -> Record:
    distinct = list(dict.fromkeys(warnings))
    return {WARNINGS: distinct} if distinct else {}


def encode(record: Record) -> bytes:
    """One line of ASCII, whatever the settings hold, so that no text can break out of its field."""
    return json.dumps(record).encode("ascii")

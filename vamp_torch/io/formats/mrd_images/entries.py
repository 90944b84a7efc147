"""What each image says of its own place. Images come in any order, and together these give the stack."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from vamp_torch.io.guards import MAX_PLANES, check_limit
from vamp_torch.io.readouts.geometry import slice_order
from vamp_torch.io.readouts.recording import READOUT_TYPE
from vamp_torch.io.record import CHECKSUM, Record, report_of

MAGNITUDE = "magnitude"


@dataclass(frozen=True, slots=True)
class Entry:
    """Stored as JSON among the attributes of each image, which is a 2-D slice or a 3-D volume."""

    holds: str  # "magnitude", "phase" or "error"
    place: dict[str, int]  # its counter on each axis of the stack, with the slice or slab last
    planes_along: str  # of a volume: "x" or "z". Empty for a slice
    flags: list[int]  # of each plane
    nmse: list[float]  # likewise, as predicted
    warnings: Sequence[str] = ()  # those that no earlier image carried
    reversed_axes: Sequence[int] = ()  # of its planes, rows and columns
    exponent: int = 0  # its values are the true ones times 2 to this power
    alone: Sequence[int] = ()  # its planes that are among the record's `frames_alone`. Stored only if any

    @classmethod
    def from_json(cls, text: str) -> "Entry":
        """Earlier releases also stored a CRC-32 of the pixels."""
        return cls(**{name: value for name, value in json.loads(text).items() if name != CHECKSUM})

    def to_json(self) -> str:
        return json.dumps({name: value for name, value in asdict(self).items() if value or name != "alone"})


Geometry = np.ndarray  # (4, 3): an image's position, and its three directions


def stacked(entries: Sequence[Entry], geometries: Sequence[Geometry]) -> tuple[Record, np.ndarray]:
    """The stack and the report, as a record has them, and the number of each image's first plane."""
    first = entries[0]
    counters = np.array([[each.place[name] for name in first.place] for each in entries], int)
    indices, sizes = np.zeros_like(counters), {}
    for axis, name in enumerate(first.place):
        values, firsts, indices[:, axis] = np.unique(
            counters[:, axis], return_index=True, return_inverse=True
        )
        sizes[name] = len(values)
        if axis + 1 == len(first.place):
            order = _by_position([geometries[each] for each in firsts], is_reversed=0 in first.reversed_axes)
            indices[:, axis] = np.argsort(order)[indices[:, axis]]
    depth = len(first.flags)
    check_limit(count := depth * math.prod(sizes.values()), MAX_PLANES, "planes")
    starts = depth * np.ravel_multi_index(tuple(indices.T), tuple(sizes.values()))
    flags, nmse, alone = np.zeros(count, int), np.zeros(count), np.zeros(count, bool)
    for start, entry in zip(starts, entries, strict=True):
        flags[start : start + depth], nmse[start : start + depth] = entry.flags, entry.nmse
        alone[start : start + depth][list(entry.alone)] = True
    slices = depth if first.planes_along else sizes.popitem()[1]
    leading = {name: size for name, size in sizes.items() if size > 1}
    stack = {"stack": [*leading.values(), slices], "stack_axes": [*leading, "slice"]}
    warnings = [warning for entry in entries for warning in entry.warnings]
    return stack | report_of(flags.tolist(), nmse.tolist(), warnings, alone.tolist()), starts


def _by_position(geometries: Sequence[Geometry], *, is_reversed: bool) -> np.ndarray:
    slices = np.zeros(len(geometries), READOUT_TYPE)
    slices["position"], slices["directions"] = np.array(geometries)[:, 0], np.array(geometries)[:, 1:]
    slices["directions"] *= -1 if is_reversed else 1
    return slice_order(slices)

"""Sorting readouts into the images of a stack, each with its reference lines."""

import math

import numpy as np

from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.guards import MAX_PLANES, check_limit
from vamp_torch.io.readouts.geometry import slice_order
from vamp_torch.io.readouts.recording import Recording

Key = tuple[int, ...]  # an index on each axis of the stack
_DAY_MS = 86_400_000


class Stack:
    """Counters that never change are dropped, and slices are ordered by position."""

    def __init__(self, readouts: np.ndarray, counters: dict[str, np.ndarray], separate: bool | None) -> None:
        self._readouts = readouts
        image = readouts["image"]
        values = {name: np.unique(counter[image]) for name, counter in counters.items()}
        firsts = readouts[image][np.unique(counters[SLICE][image], return_index=True)[1]]
        order = slice_order(firsts)
        values[SLICE] = values[SLICE][order]
        self.slices, self._values = firsts[order], values
        self.axes = tuple(name for name in counters if len(values[name]) > 1 or name == SLICE)
        self.shape = tuple(len(values[name]) for name in self.axes)
        check_limit(math.prod(self.shape), MAX_PLANES, "planes")

        keys = np.stack([_positions(counters[name], values[name]) for name in self.axes], axis=1)
        self._images = _grouped(keys, image)
        self._references = _grouped(keys, readouts["reference"] & (keys[:, -1] >= 0))
        self._first_reference = {key[-1]: key for key in reversed(self._references)}
        self.first = next(iter(self._images))
        self.has_reference = bool(self._references)
        self.separate = self._looks_separate() if separate is None else separate

    def image(self, key: Key) -> np.ndarray:
        found = self._images.get(key, _NONE)
        if not self.separate:
            found = np.union1d(found, self._references.get(key, _NONE))
        return self._readouts[found]

    def reference(self, key: Key) -> np.ndarray:
        """Its own reference lines, or else those of the same slice in another image, or else its data."""
        source = key if key in self._references else self._first_reference.get(key[-1])
        if source is None:
            return self.image(key)
        references = self._readouts[self._references[source]]
        if self.separate:
            return references
        # Image lines between embedded reference lines do not always carry a flag.
        lines = self.image(source)
        for axis in ("line", "partition"):
            lines = lines[(lines[axis] >= references[axis].min()) & (lines[axis] <= references[axis].max())]
        return lines

    def first_readouts(self) -> np.ndarray:
        """One for each image. An image that was never measured borrows that of its slice."""
        firsts = np.broadcast_to(self.slices, self.shape).copy()
        for key, found in self._images.items():
            firsts[key] = self._readouts[found[0]]
        return firsts.ravel()

    def labels(self, recording: Recording) -> dict[str, np.ndarray]:
        """Those of a `Layout`."""
        firsts = np.searchsorted(recording.readouts["address"], self.first_readouts()["address"])
        grids = np.meshgrid(*self._values.values(), indexing="ij")
        counters = {name: grid.ravel() for name, grid in zip(self._values, grids, strict=True)}
        return counters | {name: values[firsts] for name, values in recording.labels.items()}

    def times(self, *, is_cartesian: bool) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The clock times and trigger times of a `Layout`."""
        clock, trigger = np.full((2, *self.shape), np.nan)
        start = self.slices["clock_time"][0]
        for key, found in self._images.items():
            readouts = self._readouts[found]
            # The clock starts again at midnight.
            elapsed = (readouts["clock_time"] - start + _DAY_MS / 2) % _DAY_MS - _DAY_MS / 2
            clock[key] = start + elapsed.min()
            # DICOM times a cardiac phase by the centre of its k-space, which every spoke or spiral visits.
            distances = is_cartesian * np.abs(readouts["line"]) + np.abs(readouts["partition"])
            trigger[key] = readouts["trigger_time"][distances == distances.min()].mean()
        has_clock, is_cine = np.nanmax(clock) > 0, "phase" in self.axes and np.nanmax(trigger) > 0
        return clock.ravel() if has_clock else None, trigger.ravel() if is_cine else None

    def _looks_separate(self) -> bool:
        """Embedded reference lines fill gaps between image lines; a separate scan measures some again."""
        image, others = self._readouts["image"], self._readouts[~self._readouts["image"]]
        if not np.isin(others["samples"], self._readouts["samples"][image]).all():
            return True
        for key, found in self._references.items():
            extra = self._readouts[found[~image[found]]][["line", "partition"]]
            own = self._readouts[self._images.get(key, _NONE)][["line", "partition"]]
            if set(extra.tolist()) & set(own.tolist()):
                return True
        return False


_NONE = np.empty(0, int)


def _positions(counter: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of each counter in `values`, or -1."""
    lookup = np.full(int(counter.max()) + 1, -1)
    lookup[values] = np.arange(len(values))
    return lookup[counter]


def _grouped(keys: np.ndarray, chosen: np.ndarray) -> dict[Key, np.ndarray]:
    if not chosen.any():
        return {}
    unique, group, counts = np.unique(keys[chosen], axis=0, return_inverse=True, return_counts=True)
    members = np.flatnonzero(chosen)[np.argsort(group.ravel(), kind="stable")]
    return dict(zip(map(tuple, unique.tolist()), np.split(members, np.cumsum(counts)[:-1]), strict=True))

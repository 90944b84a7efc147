"""Where on the Cartesian grid each readout belongs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.guards import damaged
from vamp_torch.io.readouts.recording import Load, Space


def forwards(readouts: np.ndarray, load: Load, width: int) -> np.ndarray:
    """A copy whose `first`, `stop` and `centre` count along k-space, whichever way it was traversed."""
    readouts = readouts.copy()
    samples, centre = readouts["samples"], readouts["centre"]
    unset = (centre == 0) & (samples > (width + 1) // 2)
    backwards = readouts["reversed"]
    # Writers disagree on whether a reversed readout's centre counts before or after the reversal. For a
    # symmetric echo the two differ by one sample, and for an asymmetric one the data shows which is meant.
    mirrored = samples - 1 - centre
    lopsided = backwards & ~unset & (np.abs(mirrored - centre) > 1)
    if lopsided.any():
        candidates = readouts[lopsided]
        probe = candidates[[np.argmin(np.abs(candidates["line"]) + np.abs(candidates["partition"]))]]
        echo = np.argmax(np.abs(next(load(probe))).max(axis=0))
        stated = probe["centre"][0]
        if abs(echo - stated) <= abs(echo - (probe["samples"][0] - 1 - stated)):
            centre[lopsided] = mirrored[lopsided]
    middle = unset | (backwards & ~lopsided)
    centre[middle] = samples[middle] // 2
    first, stop = readouts["first"].copy(), readouts["stop"].copy()
    readouts["first"] = np.where(backwards, samples - stop, first)
    readouts["stop"] = np.where(backwards, samples - first, stop)
    if (first >= stop).any():
        raise damaged("a readout has no usable samples")
    return readouts


def grid_size(image: np.ndarray, encoded: Space) -> tuple[int, int, int]:
    """Sizes along the readout, lines and partitions: those declared, or more where the data needs it."""
    ends = np.concatenate([image["first"] - image["centre"], image["stop"] - 1 - image["centre"]])
    width, lines, partitions = (int(size) for size in encoded.matrix)
    sizes = (
        _holding(ends, width),
        _holding(image["line"], lines),
        _holding(image["partition"], partitions) if np.ptp(image["partition"]) else 1,
    )
    if any(1 < declared < size / 1.5 for declared, size in ((lines, sizes[1]), (partitions, sizes[2]))):
        raise InputError(
            "A few line counters lie far outside the matrix that the header declares. "
            "Flag those readouts as navigators, or correct the header."
        )
    return sizes


def _holding(offsets: np.ndarray, declared: int) -> int:
    low, high = int(offsets.min()), int(offsets.max())
    # On an even grid the offsets N/2 and -N/2 are one frequency, so either may be the measured one.
    if max(-low, high) <= declared // 2 and high - low < declared:
        return declared
    return max(-2 * low, 2 * high + 1)


@dataclass(frozen=True)
class Grid:
    size: tuple[int, int, int]  # readout, lines, partitions
    coils: int
    load: Load

    def index(self, readouts: np.ndarray, axis: str) -> np.ndarray:
        size = self.size[1 if axis == "line" else 2]
        return (readouts[axis] + size // 2) % size

    def holds(self, readouts: np.ndarray) -> np.ndarray:
        _, lines, partitions = self.size
        inside = np.abs(readouts["line"]) <= lines // 2
        return inside & ((np.abs(readouts["partition"]) <= partitions // 2) | (partitions == 1))

    def gather(self, readouts: np.ndarray, axis: str) -> tuple[np.ndarray, np.ndarray]:
        """The readouts as (coils, `axis`, readout), repeats averaged, and the mask of what they fill."""
        shape = (self.size[1 if axis == "line" else 2], self.size[0])
        total, counts = np.zeros((self.coils, *shape), np.complex64), np.zeros(shape, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for row, (columns, samples) in zip(
                self.index(readouts, axis), self._placed(readouts), strict=True
            ):
                total[:, row, columns] += samples
                counts[row, columns] += 1
            total /= np.maximum(counts, 1)
        return total, counts > 0

    def _placed(self, readouts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        width = self.size[0]
        for readout, samples in zip(readouts, self.load(readouts), strict=True):
            centre = int(readout["centre"])
            first = max(int(readout["first"]), centre - width // 2)
            stop = max(first, min(int(readout["stop"]), centre + width // 2 + 1, first + width))
            ordered = samples[:, ::-1] if readout["reversed"] else samples
            yield (np.arange(first, stop) - centre + width // 2) % width, ordered[:, first:stop]

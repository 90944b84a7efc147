"""Scanner data as it is recorded, one readout at a time: what MRD and twix have in common."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vamp_torch.io.arrays.axes import SLICE
from vamp_torch.io.arrays.peaks import tamed
from vamp_torch.io.guards import MAX_PLANE_SAMPLES, check_limit, damaged
from vamp_torch.io.scan import Acquisition

READOUT_TYPE = np.dtype(
    [
        ("address", "i8"),  # whatever `Load` needs to find the samples
        ("coils", "i4"),
        ("samples", "i4"),
        ("first", "i4"),  # samples from `first` to before `stop` are usable
        ("stop", "i4"),
        ("centre", "i4"),  # the sample at the echo
        ("line", "i4"),  # counters, which `rules` turns into distances from the centre of k-space
        ("partition", "i4"),
        ("centre_line", "i4"),  # 0 is what writers leave when they do not know it
        ("centre_partition", "i4"),
        ("average", "i4"),
        ("segment", "i4"),
        ("reversed", "?"),
        ("image", "?"),
        ("reference", "?"),
        ("position", "f4", 3),  # the centre of the slice, in LPS millimetres
        ("directions", "f4", (3, 3)),  # unit vectors of the readout, lines and partitions
        ("clock_time", "f8"),  # milliseconds since midnight; 0 throughout if unknown
        ("trigger_time", "f4"),  # milliseconds since the R wave; likewise
    ]
)
Load = Callable[[np.ndarray], Iterator[np.ndarray]]  # the (coils, samples) of readouts in address order
TICK_MS = 2.5  # of Siemens' time stamps
MAX_NOISE_READOUTS = 1024
_SHARED_LINES = 4


@dataclass(frozen=True)
class Space:
    """What a header declares along the readout, lines and partitions. 0 stands for unknown."""

    matrix: tuple[float, ...]
    field_of_view: tuple[float, ...]  # millimetres


@dataclass(frozen=True, kw_only=True)
class Habits:
    """Of the program that converted a scan to MRD."""

    is_ge: bool = False
    states_echo: bool = True  # if not, `centre` is merely the middle sample
    chopped: tuple[str, ...] = ()  # of "line" and "partition": those that alternate in sign
    last_line: int = 0  # by the header


@dataclass(frozen=True, kw_only=True)
class Recording:
    readouts: np.ndarray  # READOUT_TYPE, in address order; each is image or reference data, or both
    counters: dict[str, np.ndarray]  # of each readout: what keeps images apart, with the slice last
    load: Load
    encoded: Space
    recon: Space
    separate_reference: bool | None  # None when the header does not say
    noise_covariance: np.ndarray | None
    acquisition: Acquisition
    is_siemens: bool
    is_pulseq: bool  # whose header may hold any matrix
    is_multiband: bool
    pattern: str = ""  # as the header names it, unless it is Cartesian
    load_points: Load | None = None  # each readout's (samples, 2 or more) trajectory, unless that is a grid
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # of each readout, for its image to take over
    reference_space: Space | None = None  # of reference lines that have a field of view of their own
    habits: Habits = Habits()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def subset(self, chosen: np.ndarray) -> "Recording":
        counters, labels = (
            {name: values[chosen] for name, values in each.items()} for each in (self.counters, self.labels)
        )
        return replace(self, readouts=self.readouts[chosen], counters=counters, labels=labels)

    def corrected(self, correct: Callable[[int, np.ndarray], np.ndarray]) -> "Recording":
        """With samples that pass through `correct`, which is also given their index in `readouts`."""
        addresses = self.readouts["address"].copy()

        def load(readouts: np.ndarray) -> Iterator[np.ndarray]:
            return map(correct, np.searchsorted(addresses, readouts["address"]), self.load(readouts))

        return replace(self, load=load)

    def image_numbers(self) -> np.ndarray:
        return numbered(*self.counters.values())

    def first_frame(self) -> np.ndarray:
        """Which readouts are the image data of the first frame's slices."""
        chosen = self.readouts["image"]
        for name, counter in self.counters.items():
            chosen = chosen if name == SLICE else chosen & (counter == counter[np.argmax(chosen)])
        return np.asarray(chosen)

    def middle_image(self) -> np.ndarray:
        """The indices of the readouts that the scan is judged by: those of the middle slice counter."""
        chosen, slices = self.first_frame(), self.counters[SLICE]
        values = np.unique(slices[chosen])
        return np.flatnonzero(chosen & (slices == values[len(values) // 2]))

    def central_lines(self, chosen: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """(groups, coils, lines, samples) of the `count` lines nearest the centre, and zero where missing."""
        readouts, groups = self.readouts[chosen], numbered(groups)
        across, deep = (
            np.abs(readouts[axis] - (readouts[f"centre_{axis}"].max() or (readouts[axis].max() + 1) // 2))
            for axis in ("line", "partition")
        )
        nearness = numbered(across + deep, readouts["partition"], readouts["line"])
        coils, samples = readouts[["coils", "samples"]][nearness.argmin()].tolist()
        kept = (nearness < count) & (readouts["coils"] == coils) & (readouts["samples"] == samples)
        readouts, rows = readouts[kept], numbered(readouts["partition"][kept], readouts["line"][kept])
        shape = (int(groups.max()) + 1, coils, int(rows.max()) + 1, samples)
        check_limit(math.prod(shape), MAX_PLANE_SAMPLES, "samples in the repeats of its central lines")
        block = np.zeros(shape, complex)
        for readout, group, row, values in zip(
            readouts, groups[kept], rows, self.load(readouts), strict=True
        ):
            usable, line = slice(readout["first"], max(readout["stop"], 0)), block[group, :, row]
            (line[:, ::-1] if readout["reversed"] else line)[:, usable] = tamed(values[:, usable])
        return block

    def across_slices(self) -> np.ndarray:
        """(slices, coils, samples) at the centre of k-space, from the lines that all slices have."""
        chosen = np.flatnonzero(self.first_frame())
        block = self.central_lines(chosen, self.counters[SLICE][chosen], _SHARED_LINES)
        return np.asarray(block * block.any(1).all(0)).reshape(*block.shape[:2], -1)


def numbered(*columns: np.ndarray) -> np.ndarray:
    """For each entry, the rank of its values among the distinct ones. The first column counts most."""
    order = np.lexsort(columns[::-1])
    is_new = np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0)
    ranks = np.zeros(len(order), int)
    ranks[order[1:]] = np.cumsum(is_new)
    return ranks


def places_in_groups(groups: np.ndarray) -> np.ndarray:
    """How many entries of its group come before each."""
    order, places = np.argsort(groups, kind="stable"), np.empty(len(groups), int)
    places[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return places


def noise_covariance(noise: np.ndarray, load: Load, scale: float) -> np.ndarray | None:
    """The coil covariance of noise readouts times `scale`, or None when they are too few to tell."""
    noise = noise[:MAX_NOISE_READOUTS]
    count = int(np.maximum(noise["stop"] - noise["first"], 0).sum())
    if not len(noise) or count < 2 * noise["coils"][0]:
        return None
    total = np.zeros((), np.complex128)
    for readout, samples in zip(noise, load(noise), strict=True):
        usable = samples[:, readout["first"] : max(readout["stop"], 0)]
        if not np.isfinite(usable).all():
            raise damaged("its noise scan holds NaN")
        usable = usable.astype(np.complex128)
        total = total + usable @ usable.conj().T
    return total * (scale / count) if total.any() else None

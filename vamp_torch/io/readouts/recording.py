"""Scanner data as it is recorded, one readout at a time: what MRD and twix have in common."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from vamp_torch.io.guards import damaged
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


@dataclass(frozen=True)
class Space:
    """What a header declares along the readout, lines and partitions. 0 stands for unknown."""

    matrix: tuple[float, ...]
    field_of_view: tuple[float, ...]  # millimetres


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
    notes: tuple[str, ...] = ()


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

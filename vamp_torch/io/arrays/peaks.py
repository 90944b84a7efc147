"""Where the energy of samples lies: the measures that arrays and raw files are both judged by.

The energy of k-space peaks at k = 0 along each axis of frequencies, and along no other axis. Noise, or the
k-space of a point, has no peak.
"""

import numpy as np

NO_PHASE_ENCODING = (
    "The lines show no phase encoding: all have about the same energy, as spokes, spirals and FIDs do. "
    "If the scan is non-Cartesian, and 2-D or a stack, give --trajectory FILE. 3-D radial is not supported."
)
CLEAR_PEAK = 20  # times the median sample's energy, which noise does not reach
_LEAST_OFFSET = 3.5  # samples, by which an object's own phase may move the peak
_SHORTEST_LINE, _FEWEST_SHOTS, _FEWEST_PARTITIONS = 16, 16, 4


def tamed(samples: np.ndarray) -> np.ndarray:
    """In double precision, without the values that reading will refuse or a mask leave out."""
    return np.where(np.abs(samples) < np.finfo(np.float32).max, samples, 0).astype(complex)


def central(size: int, count: int) -> slice:
    return slice(max(size // 2 - count // 2, 0), size // 2 + count // 2)


def energy_of(samples: np.ndarray) -> np.ndarray:
    """Summed over the first axis, which holds the coils."""
    return np.square(np.abs(samples), dtype=float).sum(0)


def peak_of(energy: np.ndarray) -> tuple[int, ...] | None:
    """The index of a clear peak. A spike stands alone, and is none."""
    places = np.flatnonzero(energy)
    if len(places) < 3:
        return None
    values = energy.ravel()[places]
    neighbours = np.maximum(np.roll(values, 1), np.roll(values, -1))
    if np.minimum(values, neighbours).max() < CLEAR_PEAK * np.median(values):
        return None
    merit = np.minimum(values, CLEAR_PEAK * neighbours)
    return tuple(map(int, np.unravel_index(places[merit.argmax()], energy.shape)))


def is_off_centre(energy: np.ndarray, share: float) -> bool:
    """Whether (H, W) energies peak further from the middle than this `share` of a side."""
    if (peak := peak_of(energy)) is None:
        return False
    offsets = np.abs(np.argwhere(energy) - np.array(energy.shape) // 2)
    # Where the centre was skipped, the peak may lie on either side of the gap.
    gap = offsets[offsets.sum(1).argmin()]
    limits = np.maximum(share * np.array(energy.shape), _LEAST_OFFSET) + 2 * gap
    return bool((np.abs(peak - np.array(energy.shape) // 2) >= limits).any())


def lacks_phase_encoding(energy: np.ndarray) -> bool:
    """Whether the rows of (lines, samples) energies each rise and fall, but none stands out as the centre."""
    lines = np.flatnonzero(energy.any(1))
    energy = energy[lines][:, energy.any(0)]
    if len(lines) < 2 or energy.shape[1] < _SHORTEST_LINE or np.count_nonzero(energy) < 0.9 * energy.size:
        return False
    if len(lines) < min(int(np.ptp(lines)), _FEWEST_SHOTS):  # undersampled, and may have missed the centre
        return False
    typical = np.median(energy, axis=0)
    parts = [part.mean() for part in np.array_split(typical, _SHORTEST_LINE)]
    by_chance = 2 + 30 * (_SHORTEST_LINE / energy.size) ** 0.5
    if max(parts) <= by_chance * min(parts) and typical.max() <= CLEAR_PEAK * np.median(typical):
        return False
    echo = int(energy.sum(0).argmax())
    strengths = energy[:, max(echo - 2, 0) : echo + 3].sum(1)
    ends = [float(np.median(part)) for part in np.array_split(strengths, min(len(lines), 4))]
    # An image's lines fade towards both ends, though less so if they are few.
    least = np.clip(2 / len(lines), 0.1, 0.4) * strengths.max()
    return bool(max(ends[0], ends[-1]) > 0.35 * strengths.max() and np.quantile(strengths, 0.25) > least)


def spread_of(kspace: np.ndarray) -> float:
    """The sum of the magnitudes in the image of (coils, H, W) samples, which a ghost raises."""
    return float(np.linalg.norm(np.fft.fft2(kspace), axis=0).sum())


def are_partitions(block: np.ndarray, *, by_header: bool = False) -> bool:
    """Whether the energy peaks near the middle of the first axis, and an FFT spreads it.

    Unless a header says the same, it must also fall steadily from that peak.
    """
    own, other = (energy_of(each.T).sum(0) for each in (block, np.fft.ifft(block, axis=0)))
    filled, peak = np.flatnonzero(own), int(own.argmax())
    if len(filled) < _FEWEST_PARTITIONS or abs(peak - len(own) // 2) > len(own) // 5:
        return False
    width, other_width = (1 / np.square(each / each.sum()).sum() for each in (own, other))
    if width > min(len(own) ** 0.5, other_width / 1.5):
        return False
    if by_header or own[len(own) // 2] > 0.8 * own.sum():  # as when an object that fills the slab
        return True
    levels = np.log(own[filled] + 1e-3 * own[peak])  # a slab's spectrum has nulls
    return bool(np.ptp(levels) and np.corrcoef(levels, np.log1p(np.abs(filled - peak)))[0, 1] < -0.75)

"""EPI, told by its samples: every other line is mirrored, or out of phase with its neighbours."""

import numpy as np

ALTERNATES = "Odd and even lines differ in direction or phase, as in EPI, which is not supported."
_FEWEST_LINES, _MOST_LINES, _MOST_COILS = 16, 129, 8
_UNEVEN = 0.5  # twice the log of the ratio of odd and even lines' amplitudes
_SIGNIFICANT = 2.2  # times what chance gives
_SLOPES = 16  # tried for each sample of delay


def is_epi(lines: np.ndarray, places: np.ndarray) -> bool:
    """For (coils, lines, samples) in the order of their measurement, and each line's place in k-space."""
    lines = _echo_train(lines[:: -(-len(lines) // _MOST_COILS)], places)
    if min(lines.shape[1:]) < _FEWEST_LINES:
        return False
    projections = np.fft.fft(lines.astype(complex))
    norms = np.linalg.norm(projections, axis=(0, 2))
    turned = projections.copy()
    turned[:, 1::2] = np.roll(projections[:, 1::2, ::-1], 1, 2)
    # With all lines equally strong, the image is one of edges, which seldom meet their own ghost by chance.
    lags, turned_lags = (np.fft.fft(_steps(each / norms[:, None]), axis=0) for each in (projections, turned))
    # Interleaved echoes alternate in phase too, but also in strength.
    is_even = abs(np.median(np.diff(np.log(norms), 2) * (-1) ** np.arange(len(norms) - 2))) < _UNEVEN
    readings = [(turned, turned_lags)] * _is_mirrored(lags, turned_lags)
    readings += [(projections, lags)] * bool(is_even and _alternates_in_phase(lags))
    # An object's own symmetry can give either sign. But only a ghost fades when its cause is removed.
    return any(_spread(_in_phase(*reading)) < 0.99 * _spread(projections) for reading in readings)


def _echo_train(lines: np.ndarray, places: np.ndarray) -> np.ndarray:
    """An odd number of lines, from around the strongest in the longest run of evenly spaced ones."""
    strengths = np.abs(lines).max((0, 2))
    filled = np.flatnonzero(strengths)
    steps = np.diff(places[filled])
    runs = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1)
    run = max(runs, key=lambda run: np.count_nonzero(steps[run]))
    if not steps[run].any():
        return lines[:, :0]
    train = filled[run[0] : run[0] + len(run) // 2 * 2 + 1]
    start = max(0, min(int(strengths[train].argmax()) - _MOST_LINES // 2, len(train) - _MOST_LINES))
    return lines[:, train[start : start + _MOST_LINES]]


def _steps(projections: np.ndarray) -> np.ndarray:
    """From each line to the next, as (lines - 1, readout). Its FFT is the image's autocorrelation."""
    return np.asarray((projections[:, 1:] * projections[:, :-1].conj()).sum(0))


def _is_mirrored(lags: np.ndarray, turned_lags: np.ndarray) -> bool:
    """Whether the steps agree better, among the odd ones and among the even, with every other line turned."""
    before, after = (np.linalg.norm(each[[0, len(each) // 2]]) for each in (lags, turned_lags))
    return bool(after > max(1.2 * before, _SIGNIFICANT * _by_chance(np.linalg.norm(turned_lags, axis=1))))


def _alternates_in_phase(lags: np.ndarray) -> bool:
    """A ghost repeats the image exactly half a view away, with a phase that is linear along the readout."""
    turns = np.abs(np.fft.fft((lags * lags[0].conj()).imag, 2 * lags.shape[1])).max(1)
    return bool(turns[len(turns) // 2] > _SIGNIFICANT * _by_chance(turns))


def _by_chance(values: np.ndarray) -> float:
    """At the lags around half a view."""
    return float(np.median(values[len(values) // 4 : 3 * len(values) // 4 + 1]))


def _in_phase(projections: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Without the delay and the constant phase between odd and even lines."""
    mean, alternating = lags[0], lags[len(lags) // 2]
    fits = np.fft.fft(
        np.fft.fftshift((mean + alternating) * (mean - alternating).conj()), _SLOPES * len(mean)
    )
    best = np.abs(fits).argmax()
    phase = np.angle(fits[best]) / 2 + np.pi * np.fft.fftfreq(len(fits))[best] * np.arange(len(mean))
    mended = projections.copy()
    mended[:, 1::2] *= np.fft.ifftshift(np.exp(-1j * phase))
    return mended


def _spread(projections: np.ndarray) -> float:
    """The sum of the image's magnitudes, which a ghost raises."""
    return float(np.linalg.norm(np.fft.fft(projections, projections.shape[1] + 1, 1), axis=0).sum())

"""EPI, told by its samples: every other line is mirrored, or out of phase with its neighbours."""

import numpy as np

from vamp_torch.errors import InputError

_REMEDY = "Correct the Nyquist ghosts, and give the k-space as an array."
IS_EPI = f"This is an EPI scan, which is not supported. {_REMEDY}"
_FEWEST_LINES, _MOST_LINES, _MOST_COILS = 16, 129, 8
_UNEVEN = 0.5  # twice the log of the ratio of odd and even lines' amplitudes
_SIGNIFICANT = 2.2  # times what chance gives
_FADES, _FADES_CLEARLY = 0.98, 0.94  # the mended image's sum of magnitudes, over the plain one's
_SLOPES = 16  # tried for each sample of delay


def refuse_epi(lines: np.ndarray, places: np.ndarray) -> None:
    """For (coils, lines, samples) in the order of their measurement, and each line's place in k-space."""
    lines = _echo_train(lines[:: -(-len(lines) // _MOST_COILS)], places)
    if min(lines.shape[1:]) < _FEWEST_LINES:
        return
    projections = np.fft.fft(lines.astype(complex))
    norms = np.linalg.norm(projections, axis=(0, 2))
    # Interleaved echoes alternate in phase too, but also in strength.
    if abs(np.median(np.diff(np.log(norms), 2) * (-1) ** np.arange(len(norms) - 2))) >= _UNEVEN:
        return
    turned, spread = projections.copy(), _spread(projections)
    turned[:, 1::2] = np.roll(projections[:, 1::2, ::-1], 1, 2)
    for reading in (projections, turned):
        # With all lines equally strong, the image is one of edges, which seldom meet their ghost by chance.
        even = reading / norms[:, None]
        lags = np.fft.fft((even[:, 1:] * even[:, :-1].conj()).sum(0), axis=0)  # the image's autocorrelation
        # Only a ghost fades when its cause is removed.
        if _spread(_in_phase(reading, lags)) < spread * (_FADES if _alternates(lags) else _FADES_CLEARLY):
            raise InputError(
                "Odd and even lines differ in direction or phase, as in EPI, which is not supported. "
                + _REMEDY
            )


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


def _alternates(lags: np.ndarray) -> bool:
    """A ghost repeats the image exactly half a view away, with a phase that is linear along the readout."""
    turns = np.abs(np.fft.fft((lags * lags[0].conj()).imag, 2 * lags.shape[1])).max(1)
    by_chance = np.median(turns[len(turns) // 4 : 3 * len(turns) // 4 + 1])
    return bool(turns[len(turns) // 2] > _SIGNIFICANT * by_chance)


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

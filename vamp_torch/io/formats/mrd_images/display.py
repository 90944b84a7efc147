"""The scale and window with which a receiver shows the images."""

import math

import numpy as np

_WINDOW_PERCENTILE = 99.5
_WHITE = 2**12 - 1  # scanners round to 12 bits
_BITS = 10  # that the first peak takes, which leaves room for brighter slices


class Display:
    """Of one stream. The scale is a power of two, so the true values can be had back exactly."""

    def __init__(self) -> None:
        self.exponent, self.top, self._peak = 0, 0.0, 0.0

    def see(self, magnitudes: np.ndarray) -> None:
        self.top = max(self.top, top_of(magnitudes))
        self._peak = max(self._peak, float(magnitudes.max()))

    def fit(self) -> None:
        """Choose a scale for what was seen. An earlier one stays unless it would clip."""
        if self._peak and not 2 ** (_BITS - 1) <= math.ldexp(self._peak, self.exponent) <= _WHITE:
            self.exponent = _BITS - math.frexp(self._peak)[1]


def top_of(values: np.ndarray) -> float:
    return float(np.percentile(values, _WINDOW_PERCENTILE, method="higher") or values.max())

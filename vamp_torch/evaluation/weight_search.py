"""The regularisation weight at which a baseline does best."""

import functools
from collections.abc import Callable

LARGEST_WEIGHT, _SMALLEST_WEIGHT = 1e3, 1e-9
_STRIDE = 4
_LEVEL = 1.001  # errors within this ratio count as equal


def best_weight(error_at: Callable[[float], float], start: float) -> float:
    """The weight of least error, to a factor of sqrt(2), for an error with one minimum.

    The range widens from `start` until the error rises on both sides, or reaches 0 or `LARGEST_WEIGHT`.
    """
    tried: list[float] = []

    @functools.cache
    def error(weight: float) -> float:
        tried.append(weight)
        return error_at(weight)

    def best() -> float:
        return min(tried, key=error)

    error(high := start)
    # Weights too small to act all give one error, so a level stretch is no reason to stop.
    while high < LARGEST_WEIGHT and error(high) <= _LEVEL * error(best()):
        error(high := min(high * _STRIDE, LARGEST_WEIGHT))
    low = start
    while low and error(low) <= _LEVEL * error(best()):
        has_levelled = low < start and error(low * _STRIDE) <= _LEVEL * error(low) < error(high)
        error(low := 0 if has_levelled or low < _SMALLEST_WEIGHT else low / _STRIDE)
    for factor in (_STRIDE**0.5, _STRIDE**0.25):
        middle = best()
        if 0 < middle < LARGEST_WEIGHT and error(middle / factor) >= error(middle):
            error(min(middle * factor, LARGEST_WEIGHT))
    return best()

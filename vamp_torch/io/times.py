"""Which of a header's echo and inversion times belongs to each image.

The arrays broadcast against the stack. They are in milliseconds, and NaN where the time is unknown.
"""

import numpy as np

from vamp_torch.io.scan import Layout

# Where several times may vary, the likeliest first.
_ECHO_AXES, _INVERSION_AXES = ("set", "time"), ("set", "contrast", "repetition", "time", "phase")


def echo_times(layout: Layout) -> np.ndarray:
    times = layout.acquisition.echo_times
    if "contrast" not in layout.stack_axes:
        return _along(layout, _axis_for(times, layout, _ECHO_AXES) or "contrast", times)
    are_inversions = len(times) == 1 and _inversion_axis(layout) == "contrast"
    return _along(layout, None if are_inversions else "contrast", times)


def inversion_times(layout: Layout) -> np.ndarray:
    times, axis = layout.acquisition.inversion_times, _inversion_axis(layout)
    return _along(layout, axis, times if axis or len(times) == 1 else ())


def of_plane(times: np.ndarray, layout: Layout, number: int) -> float | None:
    time = float(np.broadcast_to(times, layout.stack).flat[number])
    return None if np.isnan(time) else time


def _inversion_axis(layout: Layout) -> str | None:
    return _axis_for(layout.acquisition.inversion_times, layout, _INVERSION_AXES)


def _axis_for(times: tuple[float, ...], layout: Layout, candidates: tuple[str, ...]) -> str | None:
    """No header names it, so it is an axis with an image for each time."""
    sizes = dict(zip(layout.stack_axes, layout.stack, strict=True))
    return next((name for name in candidates if sizes.get(name) == len(times) > 1), None)


def _along(layout: Layout, axis: str | None, times: tuple[float, ...]) -> np.ndarray:
    """The scanner's own counter picks the time, since a scan need not hold all its echoes."""
    shape = [size if name == axis else 1 for name, size in zip(layout.stack_axes, layout.stack, strict=True)]
    counters = np.unique(layout.labels.get(axis or "", []))
    indices = counters.tolist() if len(counters) == max(shape) else range(max(shape))
    return np.reshape([times[index] if index < len(times) else np.nan for index in indices], shape)

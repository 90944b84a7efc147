"""Which of a header's echo and inversion times belongs to each image.

The arrays broadcast against the stack. They are in milliseconds, and NaN where the time is unknown.
"""

import numpy as np

from vamp_torch.io.scan import Layout

_ECHO_AXES = ("contrast", "echo")
_INVERSION_AXES = ("set", *_ECHO_AXES, "repetition", "time", "phase")  # the likeliest first


def echo_times(layout: Layout) -> np.ndarray:
    times = layout.acquisition.echo_times
    axis = next((name for name in _ECHO_AXES if name in layout.stack_axes), _ECHO_AXES[0])
    return _along(layout, None if len(times) == 1 and axis == _inversion_axis(layout) else axis, times)


def inversion_times(layout: Layout) -> np.ndarray:
    times, axis = layout.acquisition.inversion_times, _inversion_axis(layout)
    return _along(layout, axis, times if axis or len(times) == 1 else ())


def of_plane(times: np.ndarray, layout: Layout, number: int) -> float | None:
    time = float(np.broadcast_to(times, layout.stack).flat[number])
    return None if np.isnan(time) else time


def _inversion_axis(layout: Layout) -> str | None:
    """No header names it, so it is the axis with an image for each time."""
    count, sizes = (
        len(layout.acquisition.inversion_times),
        dict(zip(layout.stack_axes, layout.stack, strict=True)),
    )
    return next((name for name in _INVERSION_AXES if count > 1 and sizes.get(name) == count), None)


def _along(layout: Layout, axis: str | None, times: tuple[float, ...]) -> np.ndarray:
    """The scanner's own counter picks the time, since a scan need not hold all its echoes."""
    shape = [size if name == axis else 1 for name, size in zip(layout.stack_axes, layout.stack, strict=True)]
    counters = np.unique(layout.labels.get(axis or "", []))
    indices = counters.tolist() if len(counters) == max(shape) else range(max(shape))
    return np.reshape([times[index] if index < len(times) else np.nan for index in indices], shape)

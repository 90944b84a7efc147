"""The fields of an image's header: its counters, stamps and geometry."""

import math
from typing import Any

import numpy as np

from vamp_torch.io.formats.mrd import LABELS
from vamp_torch.io.formats.mrd_images.entries import Geometry
from vamp_torch.io.readouts.recording import TICK_MS
from vamp_torch.io.scan import Layout

_COUNTERS = {name: name for name in ("slice", "contrast", "phase", "repetition", "set")}
_COUNTERS |= {"slab": "slice", "time": "repetition"}
_DAY, _LONGEST_HEARTBEAT = 86_400_000 / TICK_MS, 60_000 / TICK_MS  # in ticks


def place_of(layout: Layout, number: int) -> dict[str, int]:
    """The scanner's own counters if there are any, since a slice that comes alone has no other index."""
    is_3d = bool(layout.acquisition.is_3d)
    if layout.labels:
        place = {name: int(values[number]) for name, values in layout.labels.items() if name not in LABELS}
        return {"slab" if is_3d and name == "slice" else name: value for name, value in place.items()}
    sizes = dict(zip(layout.stack_axes[: len(layout.stack) - is_3d], layout.stack, strict=False)) or {
        "slab": 1
    }
    return dict(zip(sizes, map(int, np.unravel_index(number, tuple(sizes.values()))), strict=True))


def labels_of(layout: Layout, number: int, place: dict[str, int]) -> dict[str, Any]:
    """The counters and stamps of an image's header. Axes with no counter in MRD are merged into `set`."""
    fields = {name: values[number].tolist() for name, values in layout.labels.items() if name in LABELS}
    for name in sorted(place, key=lambda name: name not in _COUNTERS):
        if name in _COUNTERS and _COUNTERS[name] not in fields:
            fields[_COUNTERS[name]] = place[name]
        elif name in layout.stack_axes:
            fields["set"] = fields.get("set", 0) * layout.stack[layout.stack_axes.index(name)] + place[name]
    if layout.clock_times is not None and math.isfinite(time := layout.clock_times[number]):
        fields.setdefault("acquisition_time_stamp", round(time / TICK_MS % _DAY))
    if layout.trigger_times is not None and math.isfinite(time := layout.trigger_times[number]):
        fields["physiology_time_stamp"] = [
            round(time / TICK_MS),
            *fields.get("physiology_time_stamp", [0] * 3)[1:],
        ]
    return fields


def clock_of(layout: Layout) -> np.ndarray:
    """The stamp of each image, or NaN. Where its unit is known, it runs on past midnight."""
    if layout.clock_times is not None:
        return layout.clock_times / TICK_MS
    return np.array(layout.labels.get("acquisition_time_stamp", np.zeros(layout.count)), float)


def anonymous(fields: dict[str, Any], layout: Layout, elapsed: float) -> dict[str, Any]:
    """Without the measurement's number or the time of day. `elapsed` counts from the stream's start."""
    if layout.clock_times is not None:
        elapsed = (elapsed + _DAY / 2) % _DAY - _DAY / 2
    # With no trigger, these go on counting like a clock.
    since_triggers = fields.get("physiology_time_stamp", [0] * 3)
    return fields | {
        "measurement_uid": 0,
        "acquisition_time_stamp": round(elapsed) if elapsed > 0 else 0,
        "physiology_time_stamp": [stamp if stamp < _LONGEST_HEARTBEAT else 0 for stamp in since_triggers],
    }


def reversed_axes(layout: Layout) -> tuple[int, ...]:
    """Those of the planes that run against the readouts' own directions, as Siemens' do."""
    if "siemens" not in layout.acquisition.manufacturer.lower() or not _is_placed(layout):
        return ()
    return (0, 1, 2) if layout.acquisition.is_3d else (1, 2)


def _is_placed(layout: Layout) -> bool:
    return layout.affine is not None or layout.affines is not None


def geometry_of(
    layout: Layout, first_plane: int, shape: tuple[int, ...], axes: list[int]
) -> tuple[Geometry, list[float]]:
    """After any reversal, and the field of view. Both are zero where the scan does not give them."""
    affine = layout.plane_affine(first_plane)[:3]
    for axis in reversed_axes(layout):
        affine[:, 3] += (shape[axis] - 1) * affine[:, axis]
        affine[:, axis] *= -1
    steps = np.linalg.norm(affine[:, :3], axis=0)
    geometry = np.array([affine @ [*np.floor_divide(shape, 2), 1], *(affine[:, :3] / steps).T[axes]])
    view = steps * shape
    view[0] = layout.acquisition.thickness or view[0]
    is_placed = _is_placed(layout)
    return geometry * is_placed, (view[axes] * (is_placed or layout.spacing is not None)).tolist()

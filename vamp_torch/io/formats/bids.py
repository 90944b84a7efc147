"""The JSON sidecar of a NIfTI output, with the names and units of BIDS."""

import json
from typing import Any

import numpy as np

from vamp_torch._version import __version__
from vamp_torch.io.checksum import BLANK, sealed
from vamp_torch.io.record import SOFTWARE
from vamp_torch.io.scan import Layout
from vamp_torch.io.times import echo_times, inversion_times


def sidecar(layout: Layout) -> bytes | None:
    """`layout` is that of the file's volumes. None if the scan states no times."""
    acquisition = layout.acquisition
    if not (acquisition.echo_times or acquisition.inversion_times or acquisition.repetition_time):
        return None
    # In a series, BIDS takes the repetition time for the time between volumes.
    step, repetition = layout.time_step(), acquisition.repetition_time
    fields: dict[str, Any] = {
        "Manufacturer": acquisition.manufacturer,
        "MagneticFieldStrength": acquisition.field_strength,
        "ProtocolName": acquisition.protocol,
        "MRAcquisitionType": {False: "2D", True: "3D", None: None}[acquisition.is_3d],
        "SliceThickness": acquisition.thickness,
        "EchoTime": _of_volumes(echo_times(layout), layout),
        "InversionTime": _of_volumes(inversion_times(layout), layout),
        "RepetitionTime": _seconds(step or repetition),
        "RepetitionTimeExcitation": step and _seconds(repetition),
        "FlipAngle": acquisition.flip_angle,
        "ConversionSoftware": SOFTWARE,
        "ConversionSoftwareVersion": __version__,
        "Checksum": BLANK,
    }
    text = json.dumps({name: value for name, value in fields.items() if value}, indent=2) + "\n"
    return sealed(text.encode())


def _of_volumes(times: np.ndarray, layout: Layout) -> float | list[float | None] | None:
    """One number, or one for each volume if they differ."""
    if np.isnan(times).any():
        return None
    each = [_seconds(time) for time in np.broadcast_to(times, layout.stack)[..., 0].ravel().tolist()]
    return each if len(set(each)) > 1 else each[0]


def _seconds(milliseconds: float | None) -> float | None:
    return milliseconds and round(milliseconds / 1000, 9)

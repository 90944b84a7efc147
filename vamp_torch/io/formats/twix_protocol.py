"""What a twix protocol says of the measurement and the patient."""

import itertools

from vamp_torch.io.formats.twix_file import Measurement
from vamp_torch.io.scan import Acquisition

_FIELDS = (
    *("tPatientPosition", "FrameOfReference"),
    *("tPatientName", "PatientID", "PatientBirthDay", "PatientSex"),
)


def acquisition_of(scan: Measurement, settings: dict[str, float]) -> Acquisition:
    fields = scan.fields(*_FIELDS)
    times = itertools.takewhile(bool, (settings.get(f"alTE[{echo}]", 0) / 1000 for echo in itertools.count()))
    return Acquisition(
        echo_times=tuple(times),
        repetition_time=settings.get("alTR[0]", 0) / 1000,
        flip_angle=settings.get("adFlipAngleDegree[0]"),
        patient_position=fields["tPatientPosition"],
        manufacturer="Siemens",
        personal={
            "PatientName": fields["tPatientName"],
            "PatientID": fields["PatientID"],
            "PatientBirthDate": fields["PatientBirthDay"],
            "PatientSex": {"1": "F", "2": "M", "3": "O"}.get(fields["PatientSex"], ""),
            "FrameOfReferenceUID": fields["FrameOfReference"],
        },
    )

"""What a twix protocol says of the measurement and the patient."""

import itertools

from vamp_torch.io.formats.exam import with_exam
from vamp_torch.io.formats.twix_file import Measurement
from vamp_torch.io.scan import Acquisition

_NUMBERS = ("DeviceSerialNumber", "StudyLOID", "MeasUID")
_FIELDS = (
    *("tPatientPosition", "FrameOfReference", "tProtocolName", *_NUMBERS),
    *("tPatientName", "PatientID", "PatientBirthDay", "PatientSex"),
)
_NO_INVERSION = 4  # the protocol keeps an inversion time even then


def _times(settings: dict[str, float], name: str) -> tuple[float, ...]:
    """In milliseconds."""
    microseconds = (settings.get(f"{name}[{index}]", 0) for index in itertools.count())
    return tuple(time / 1000 for time in itertools.takewhile(bool, microseconds))


def acquisition_of(scan: Measurement, settings: dict[str, float]) -> Acquisition:
    fields = scan.fields(*_FIELDS)
    is_inverted = settings.get("sPrepPulses.ucInversion", _NO_INVERSION) != _NO_INVERSION
    acquisition = Acquisition(
        echo_times=_times(settings, "alTE")[
            : int(settings.get("lContrasts", 0)) or None
        ],  # the rest are unused
        inversion_times=_times(settings, "alTI") if is_inverted else (),
        repetition_time=settings.get("alTR[0]", 0) / 1000,
        flip_angle=settings.get("adFlipAngleDegree[0]"),
        patient_position=fields["tPatientPosition"],
        manufacturer="Siemens",
        field_strength=settings.get("sProtConsistencyInfo.flNominalB0"),
        protocol=fields["tProtocolName"],
        personal={
            "PatientName": fields["tPatientName"],
            "PatientID": fields["PatientID"],
            "PatientBirthDate": fields["PatientBirthDay"],
            "PatientSex": {"1": "F", "2": "M", "3": "O"}.get(fields["PatientSex"], ""),
            "FrameOfReferenceUID": fields["FrameOfReference"],
        },
    )
    return with_exam(acquisition, *(fields[name] for name in _NUMBERS))

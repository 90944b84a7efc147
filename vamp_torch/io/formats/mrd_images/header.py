"""The XML header of an output. It is built anew, since a scan's may break the schema or name the patient."""

import re
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

from vamp_torch.io.formats.mrd_header import PERSONAL
from vamp_torch.io.formats.mrd_stream.messages import package
from vamp_torch.io.record import SOFTWARE, Record, encode
from vamp_torch.io.scan import Acquisition

_TIMES = {"PatientBirthDate": "%Y%m%d", "StudyDate": "%Y%m%d", "StudyTime": "%H%M%S"}
_PATTERNS = {"PatientSex": "[MFO]", "AccessionNumber": "[0-9]{1,18}"}


def make_header(acquisition: Acquisition, matrix: list[int], view: list[float], record: Record) -> Any:
    xsd = package().xsd
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("xyz", matrix, strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", view, strict=True))),
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )
    parameter = xsd.userParameterStringType(name=SOFTWARE, value=encode(record).decode())
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(acquisition.frequency or 0)
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor=_text(acquisition.manufacturer) or None,
            systemFieldStrength_T=acquisition.field_strength,
        ),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(
            TR=[acquisition.repetition_time] if acquisition.repetition_time else [],
            TE=list(acquisition.echo_times),
            TI=list(acquisition.inversion_times),
            flipAngle_deg=[acquisition.flip_angle] if acquisition.flip_angle else [],
        ),
        userParameters=xsd.userParametersType(userParameterString=[parameter]),
    )
    with suppress(ValueError):  # the schema allows this part only with a position that it knows
        position = xsd.patientPositionType(acquisition.patient_position)
        header.measurementInformation = xsd.measurementInformationType(
            patientPosition=position, protocolName=_text(acquisition.protocol) or None
        )
    if acquisition.personal:
        header.subjectInformation = xsd.subjectInformationType()
        header.studyInformation = xsd.studyInformationType()
    for keyword, value in acquisition.personal.items():
        part, _, name = PERSONAL.get(keyword, "/").partition("/")
        if (holder := getattr(header, part, None)) and re.fullmatch(_PATTERNS.get(keyword, "(?s).+"), value):
            setattr(holder, name, _personal(keyword, value))
    # The package sends UTF-8, but by default declares it as ASCII, which breaks on a name with an accent.
    header.toXML = partial(xsd.ToXML, header, "utf-8")
    return header


def _personal(keyword: str, value: str) -> str | None:
    """DICOM's dates and times, as XML spells them."""
    if keyword not in _TIMES:
        return _text(value)
    with suppress(ValueError):
        moment = datetime.strptime(value.partition(".")[0], _TIMES[keyword])
        return (moment.time() if keyword == "StudyTime" else moment.date()).isoformat()
    return None


def _text(value: str) -> str:
    """XML cannot hold control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in value)

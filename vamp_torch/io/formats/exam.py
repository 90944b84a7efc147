"""Which scans belong to one exam, by what their headers say."""

import hashlib
import json
import re
from dataclasses import replace

from vamp_torch.io.scan import Acquisition

_PATIENT = ("PatientID", "PatientName", "PatientBirthDate")


def with_exam(acquisition: Acquisition, scanner: str = "", study: str = "", number: str = "") -> Acquisition:
    """Siemens numbers each `scanner`, each `study` on it, and each measurement."""
    personal = dict(acquisition.personal)
    patient = [personal.get(keyword, "") for keyword in _PATIENT]
    frame, order = (
        personal.get("FrameOfReferenceUID", ""),
        personal.get("AccessionNumber") or personal.get("StudyID"),
    )
    # The surest first. A table that is moved starts a new frame of reference, and hospitals reuse numbers.
    candidates = (
        [personal.get("StudyInstanceUID", "")],
        [scanner, study],
        [frame],
        [order or "", personal.get("StudyDate", ""), patient[0]],
    )
    exam = next((each for each in candidates if all(map(_is_real, each))), None)
    return replace(
        acquisition,
        exam=_digest(exam + patient) if exam else "",
        frame=_digest([frame, *patient]) if _is_real(frame) else "",
        personal=personal | {"MeasurementNumber": number},
    )


def _is_real(identifier: str) -> bool:
    """Anonymisers leave blanks, zeros or crosses, which would join the scans of different patients."""
    return bool(re.search("[1-9]", identifier))


def _digest(texts: list[str]) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()

"""The XML header of MRD and fastMRI files, read leniently: real ones often break the schema."""

import math
import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

from vamp_torch.errors import InputError
from vamp_torch.io.formats.exam import with_exam
from vamp_torch.io.guards import MAX_HEADER_BYTES, check_limit
from vamp_torch.io.scan import Acquisition
from vamp_torch.text import decode

PERSONAL = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "StudyDescription": "studyInformation/studyDescription",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
}
_SIEMENS_UNUSED_TI = (300.0,)
_SIEMENS_MEASUREMENT = re.compile(r"(\d+)_[^_]*_([^_]+)_(\d+)")  # scanner, patient, study and measurement
_MOST_TIMES = 4096  # an HDF5 attribute holds little more


@dataclass(frozen=True)
class Header:
    """An element of the header. Paths into it ignore namespaces."""

    element: Element

    def text(self, path: str) -> str:
        return (self.element.findtext(re.sub(r"(\w+)", r"{*}\1", path)) or "").strip()

    def number(self, path: str) -> float | None:
        try:
            value = float(self.text(path))
        except ValueError:
            return None
        return value if math.isfinite(value) and value >= 0 else None

    def triple(self, path: str) -> tuple[float, ...]:
        """x, y and z, each 0 where it is missing."""
        return tuple(self.number(f"{path}/{axis}") or 0.0 for axis in "xyz")

    def encoding(self, index: int) -> "Header":
        encodings = self.element.findall("{*}encoding")
        return Header(encodings[index] if index < len(encodings) else Element("encoding"))

    def pattern(self) -> str:
        """Of an encoding: what it calls its trajectory, unless that is Cartesian."""
        name, description = self.text("trajectory"), self.text("trajectoryDescription/identifier")
        if re.search(r"(?<![a-z])epi|EPI", description):  # Siemens' converter calls EPI Cartesian
            return "EPI"
        return "" if name.lower() == "cartesian" else name

    def is_siemens(self) -> bool:
        return "siemens" in self.text("acquisitionSystemInformation/systemVendor").lower()

    def is_pulseq(self) -> bool:
        return self.is_siemens() and "pulseq" in self.text("measurementInformation/protocolName").lower()

    def _times(self, name: str) -> tuple[float, ...]:
        found = self.element.findall(f"{{*}}sequenceParameters/{{*}}{name}")
        return tuple(Header(each).number(".") or 0.0 for each in found[:_MOST_TIMES])

    def _inversion_times(self) -> tuple[float, ...]:
        """Siemens' converter copies the protocol's, but not the switch that says whether they are used.

        An unused one is left at its default, or does not fit into the repetition time.
        """
        times, repetition = self._times("TI"), self.number("sequenceParameters/TR") or math.inf
        if not any(times) or (self.is_siemens() and (times == _SIEMENS_UNUSED_TI or times[0] >= repetition)):
            return ()
        return times

    def acquisition(self) -> Acquisition:
        personal = {keyword: self.text(path) for keyword, path in PERSONAL.items()}
        for keyword in ("PatientBirthDate", "StudyDate", "StudyTime"):
            personal[keyword] = re.sub("[-:]", "", personal[keyword])
        acquisition = Acquisition(
            echo_times=self._times("TE"),
            inversion_times=self._inversion_times(),
            repetition_time=self.number("sequenceParameters/TR"),
            flip_angle=self.number("sequenceParameters/flipAngle_deg"),
            patient_position=self.text("measurementInformation/patientPosition"),
            manufacturer=self.text("acquisitionSystemInformation/systemVendor"),
            frequency=self.number("experimentalConditions/H1resonanceFrequency_Hz"),
            field_strength=self.number("acquisitionSystemInformation/systemFieldStrength_T"),
            protocol=self.text("measurementInformation/protocolName"),
            personal=personal,
        )
        numbers = _SIEMENS_MEASUREMENT.fullmatch(self.text("measurementInformation/measurementID"))
        return with_exam(acquisition, *(numbers.groups() if numbers else ()))


def parse_header(xml: bytes) -> Header:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    check_limit(len(xml), MAX_HEADER_BYTES, "bytes of header")
    try:
        # A declared encoding is often left behind when the text is saved in another.
        return Header(fromstring(re.sub(r"^<\?xml.*?\?>", "", decode(xml).strip("\0 \t\r\n\ufffd"))))
    except DefusedXmlException as error:
        raise InputError(
            "The XML header declares entities, which are never expanded. Remove them."
        ) from error
    except ParseError as error:
        raise InputError(
            f"The XML header is broken ({error}). Correct it, or export the scan again."
        ) from error

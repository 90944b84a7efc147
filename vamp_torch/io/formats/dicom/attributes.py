"""What our DICOM files say of the patient, the study, the series and each image."""

import hashlib
import math
import re
import uuid
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from vamp_torch.io.record import SOFTWARE
from vamp_torch.io.scan import Acquisition, Layout, time_axis
from vamp_torch.io.times import echo_times, inversion_times, of_plane

WHITE = 2**16 - 1
_HASH_ROUNDS = 100_000
_POSITIONS = re.compile(r"[HFLRAP]F(S|P|DR|DL)")
_PATTERNS = {
    "PatientBirthDate": r"\d{8}",
    "StudyDate": r"\d{8}",
    "StudyTime": r"\d{6}(\.\d{1,6})?",
    "PatientSex": "[MFO]",
    "StudyInstanceUID": r"(?=.{1,64}$)\d+(\.(0|[1-9]\d*))+",
    "FrameOfReferenceUID": r"(?=.{1,64}$)\d+(\.(0|[1-9]\d*))+",
}
_SHORT_TEXTS = ("StudyID", "AccessionNumber")
# The standard wants these present even when they are unknown.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition", "Laterality"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName", "Manufacturer"),
    *("PositionReferenceIndicator", "ScanOptions", "MRAcquisitionType"),
    *("SliceThickness", "EchoTime", "EchoTrainLength", "RepetitionTime"),
)


def decimals(values: Iterable[float]) -> list[str]:
    return [f"{value:.9g}" for value in values]  # a decimal string holds at most 16 characters


def template(layout: Layout, version: str) -> Any:
    from pydicom import Dataset, FileMetaDataset, uid

    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    for keyword in _UNKNOWN:
        setattr(dataset, keyword, None)
    dataset.SOPClassUID = uid.MRImageStorage
    dataset.StudyInstanceUID = _uid(layout, "study", layout.acquisition.exam)
    dataset.FrameOfReferenceUID = _uid(layout, "frame", layout.acquisition.frame)
    dataset.Modality = "MR"
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
    dataset.SoftwareVersions = f"{SOFTWARE} {version}"
    steps = layout.steps()
    if layout.affine is not None or layout.affines is None or layout.acquisition.is_3d:  # an even stack
        dataset.SpacingBetweenSlices = decimals(steps)[0]
    if layout.spacing is not None or layout.affine is not None:
        dataset.SliceThickness = decimals([layout.acquisition.thickness or steps[0]])[0]
    _describe(dataset, layout.acquisition)
    if layout.affine is None and layout.affines is None:
        dataset.ImageComments = "Orientation and position are placeholders: the scan did not give them."
        dataset.FrameOfReferenceUID = _uid(
            layout, "frame", ""
        )  # under the scanner's, a viewer would trust them
    return dataset


def _uid(layout: Layout, purpose: str, shared: str) -> str:
    """The same for all scans that have `shared` in common, or else for the outputs of this one.

    The scanner's identifiers hold dates, so the hash is a slow one, through which they cannot be guessed.
    Its salt keeps anonymous files apart from those that name the patient.
    """
    if not shared:
        return f"2.25.{uuid.uuid5(layout.identity, purpose).int}"
    salt = f"{SOFTWARE} {purpose} {'named' if layout.acquisition.personal else 'anonymous'}"
    digest = hashlib.pbkdf2_hmac("sha256", shared.encode(), salt.encode(), _HASH_ROUNDS, 16)
    return f"2.25.{uuid.UUID(bytes=digest, version=4).int}"


def _describe(dataset: Any, acquisition: Acquisition) -> None:
    dataset.SpecificCharacterSet = "ISO_IR 192"
    dataset.Manufacturer = _text(acquisition.manufacturer, 64)
    if _POSITIONS.fullmatch(acquisition.patient_position):
        dataset.PatientPosition = acquisition.patient_position
    if acquisition.is_3d is not None:
        dataset.MRAcquisitionType = "3D" if acquisition.is_3d else "2D"
    if acquisition.protocol:
        dataset.ProtocolName = _text(acquisition.protocol, 64)
    if acquisition.inversion_times:
        dataset.ScanningSequence = ["RM", "IR"]
    numbers = {
        "RepetitionTime": acquisition.repetition_time,
        "FlipAngle": acquisition.flip_angle,
        "MagneticFieldStrength": acquisition.field_strength,
        "ImagingFrequency": acquisition.frequency and acquisition.frequency / 1e6,
    }
    dataset.update({keyword: decimals([value])[0] for keyword, value in numbers.items() if value})
    for keyword, value in acquisition.personal.items():
        if keyword != "MeasurementNumber" and re.fullmatch(_PATTERNS.get(keyword, "(?s).+"), value, re.ASCII):
            setattr(dataset, keyword, _text(value, 16 if keyword in _SHORT_TEXTS else 64))


def _text(value: str, length: int) -> str:
    """One value, whatever the header held: a backslash would start another."""
    harmless = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in value)
    return harmless.encode()[:length].decode(errors="ignore")


def true_units(slope: float, *, is_phase: bool) -> Any:
    """A rescale would come before the window, which cannot be narrower than 1, and leave magnitudes blank."""
    from pydicom import Dataset

    unit, mapping = Dataset(), Dataset()
    unit.CodeValue, unit.CodingSchemeDesignator, unit.CodeMeaning = "[arb'U]", "UCUM", "arbitrary unit"
    mapping.LUTLabel, mapping.LUTExplanation = "MAGNITUDE", "In the units of the raw data"
    if is_phase:
        unit.CodeValue, unit.CodeMeaning = "rad", "radian"
        mapping.LUTLabel, mapping.LUTExplanation = "PHASE", "In radians"
    mapping.MeasurementUnitsCodeSequence = [unit]
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", WHITE)
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = -math.pi * is_phase, slope
    return mapping


def describe_phase(dataset: Any, slope: float) -> None:
    """Converters know a phase by its image type, and apply a rescale but no other mapping."""
    dataset.ImageType = ["DERIVED", "SECONDARY", "PHASE MAP", "P", "PHASE"]
    dataset.RescaleIntercept, dataset.RescaleSlope = decimals([-math.pi, slope])
    dataset.RescaleType = "US"
    # DICOM's window runs from c - w / 2 to c + w / 2 - 1.
    dataset.WindowCenter, dataset.WindowWidth = decimals([0.5, 2 * math.pi + 1])


def start_series(dataset: Any, layout: Layout, first_plane: int, words: list[str]) -> None:
    from pydicom.uid import generate_uid

    indices = np.unravel_index(first_plane, layout.stack)
    others = {
        name: int(indices[axis])
        for axis, name in enumerate(layout.stack_axes[:-1])
        if axis != time_axis(layout.stack_axes)
    }
    labels = [f"{name} {index + 1}" for name, index in others.items()]
    ending = " ".join(["", SOFTWARE, *words, *labels])[:64]
    dataset.SeriesDescription = (_text(layout.acquisition.protocol, 64 - len(ending)) + ending).strip()
    dataset.SeriesInstanceUID = generate_uid(None)
    if "contrast" in others:
        dataset.EchoNumbers = others["contrast"] + 1


def first_series_number(acquisition: Acquisition) -> int:
    """The scans of an exam are in their order if the measurement's number is among the details."""
    number = acquisition.personal.get("MeasurementNumber", "")
    return 1 + 1000 * (int(number) if re.fullmatch("[0-9]{1,6}", number) else 0)


def describe_frames(dataset: Any, layout: Layout, frames: int) -> None:
    dataset.NumberOfTemporalPositions = frames
    if step := layout.time_step():
        dataset.TemporalResolution = decimals([step])[0]
    if "phase" in layout.stack_axes:
        dataset.CardiacNumberOfImages = frames
    if layout.trigger_times is not None:
        dataset.ScanOptions = "CG"  # the standard allows a trigger time only with heart gating


def describe_place(dataset: Any, steps: np.ndarray, position: np.ndarray) -> None:
    """From the steps down and across the picture, and its first pixel."""
    spacing = np.linalg.norm(steps, axis=1)
    dataset.PixelSpacing, dataset.ImagePositionPatient = decimals(spacing), decimals(position)
    dataset.ImageOrientationPatient = decimals((steps / spacing[:, None])[::-1].ravel() + 0.0)


def describe_times(dataset: Any, layout: Layout, number: int) -> None:
    echo, inversion = (of_plane(times(layout), layout, number) for times in (echo_times, inversion_times))
    dataset.EchoTime = echo and decimals([echo])[0]
    if layout.acquisition.inversion_times:
        dataset.InversionTime = inversion and decimals([inversion])[0]
    if layout.trigger_times is not None:
        time = layout.trigger_times[number * len(layout.trigger_times) // layout.count]
        dataset.TriggerTime = None if np.isnan(time) else decimals([time])[0]
    if layout.clock_times is not None:
        # The time of day is a detail of the study. Without those, times count from the start of the scan.
        origin = 0 if layout.acquisition.personal else np.nanmin(layout.clock_times)
        time = layout.clock_times[number * len(layout.clock_times) // layout.count] - origin
        dataset.AcquisitionTime = None if np.isnan(time) else _time_of_day(time)


def _time_of_day(milliseconds: float) -> str:
    return f"{datetime.min + timedelta(milliseconds=milliseconds) % timedelta(days=1):%H%M%S.%f}"

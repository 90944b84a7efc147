"""A folder of MR Image Storage files: one for each plane, on one scale, with frames in one series."""

import io
import json
import math
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.formats.dicom.reading import read_frames
from vamp_torch.io.record import PHASE, SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import Acquisition, Layout, time_axis

FORMAT_VERSION = 3
_NAME = re.compile(r"series(\d+)(?:-frame(\d+))?-slice(\d+)\.dcm")
_PRIVATE_GROUP, _RECORD_ELEMENT = 0x0071, 0x01
_WHITE = 2**16 - 1
_WINDOW_PERCENTILE = 99.5  # of each slice; a series' window reaches to the highest
# For what an output holds: the words in its series' descriptions, and the block of their numbers.
_SERIES = {None: ([], 0), "error": (["predicted error"], 1), PHASE: (["phase"], 2)}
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


def _decimals(values: Iterable[float]) -> list[str]:
    return [f"{value:.9g}" for value in values]  # a decimal string holds at most 16 characters


def _template(layout: Layout, record: Record) -> Any:
    from pydicom import Dataset, FileMetaDataset, uid

    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    for keyword in _UNKNOWN:
        setattr(dataset, keyword, None)
    dataset.SOPClassUID = uid.MRImageStorage
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID"):
        setattr(dataset, keyword, f"2.25.{uuid.uuid5(layout.identity, keyword).int}")
    dataset.Modality = "MR"
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
    dataset.SoftwareVersions = f"{SOFTWARE} {record['version']}"
    steps = layout.steps()
    dataset.PixelSpacing = _decimals(steps[1:])
    if layout.affine is not None or layout.affines is None or layout.acquisition.is_3d:  # an even stack
        dataset.SpacingBetweenSlices = _decimals(steps)[0]
    if layout.spacing is not None or layout.affine is not None:
        dataset.SliceThickness = _decimals([layout.acquisition.thickness or steps[0]])[0]
    own_frame = dataset.FrameOfReferenceUID
    _describe(dataset, layout.acquisition)
    if layout.affine is None and layout.affines is None:
        dataset.ImageComments = "Orientation and position are placeholders: the scan did not give them."
        dataset.FrameOfReferenceUID = own_frame  # under the scanner's, a viewer would trust them
    block = dataset.private_block(_PRIVATE_GROUP, SOFTWARE, create=True)
    block.add_new(_RECORD_ELEMENT, "UT", encode(record).decode())
    return dataset


def _describe(dataset: Any, acquisition: Acquisition) -> None:
    dataset.SpecificCharacterSet = "ISO_IR 192"
    dataset.Manufacturer = _text(acquisition.manufacturer, 64)
    if _POSITIONS.fullmatch(acquisition.patient_position):
        dataset.PatientPosition = acquisition.patient_position
    if acquisition.is_3d is not None:
        dataset.MRAcquisitionType = "3D" if acquisition.is_3d else "2D"
    numbers = {"RepetitionTime": acquisition.repetition_time, "FlipAngle": acquisition.flip_angle}
    dataset.update({keyword: _decimals([value])[0] for keyword, value in numbers.items() if value})
    for keyword, value in acquisition.personal.items():
        if re.fullmatch(_PATTERNS.get(keyword, "(?s).+"), value, re.ASCII):
            setattr(dataset, keyword, _text(value, 16 if keyword in _SHORT_TEXTS else 64))


def _text(value: str, length: int) -> str:
    """One value, whatever the header held: a backslash would start another."""
    harmless = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in value)
    return harmless.encode()[:length].decode(errors="ignore")


def _true_units(slope: float, *, is_phase: bool) -> Any:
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
    mapping.add_new("RealWorldValueLastValueMapped", "US", _WHITE)
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = -math.pi * is_phase, slope
    return mapping


def _describe_phase(dataset: Any, slope: float) -> None:
    """Converters know a phase by its image type, and apply a rescale but no other mapping."""
    dataset.ImageType = ["DERIVED", "SECONDARY", "PHASE MAP", "P", "PHASE"]
    dataset.RescaleIntercept, dataset.RescaleSlope = _decimals([-math.pi, slope])
    dataset.RescaleType = "US"
    # DICOM's window runs from c - w / 2 to c + w / 2 - 1.
    dataset.WindowCenter, dataset.WindowWidth = _decimals([0.5, 2 * math.pi + 1])


def _plane_numbers(stack: Sequence[int], stack_axes: Sequence[str]) -> np.ndarray:
    """(series, frames, slices): the plane that each file holds."""
    numbers, axis = np.arange(math.prod(stack)).reshape(stack), time_axis(stack_axes)
    if axis is None:
        return numbers.reshape(-1, 1, stack[-1])
    return np.moveaxis(numbers, axis, -2).reshape(-1, stack[axis], stack[-1])


def _start_series(dataset: Any, layout: Layout, first_plane: int, words: list[str]) -> None:
    from pydicom.uid import generate_uid

    indices = np.unravel_index(first_plane, layout.stack)
    others = {
        name: int(indices[axis])
        for axis, name in enumerate(layout.stack_axes[:-1])
        if axis != time_axis(layout.stack_axes)
    }
    labels = [f"{name} {index + 1}" for name, index in others.items()]
    dataset.SeriesDescription = " ".join([SOFTWARE, *words, *labels])[:64]
    dataset.SeriesInstanceUID = generate_uid(None)
    echo, times = others.get("contrast", 0), layout.acquisition.echo_times
    dataset.EchoTime = _decimals(times)[echo] if echo < len(times) else None
    if "contrast" in others:
        dataset.EchoNumbers = echo + 1


def _describe_frames(dataset: Any, layout: Layout, frames: int) -> None:
    dataset.NumberOfTemporalPositions = frames
    if step := layout.time_step():
        dataset.TemporalResolution = _decimals([step])[0]
    if "phase" in layout.stack_axes:
        dataset.CardiacNumberOfImages = frames
    if layout.trigger_times is not None:
        dataset.ScanOptions = "CG"  # the standard allows a trigger time only with heart gating


def _locate(dataset: Any, layout: Layout, number: int, clock_origin: float) -> None:
    """Where and when this plane was measured."""
    _, down, across, position = layout.plane_affine(number)[:3].T
    dataset.ImagePositionPatient = _decimals(position)
    dataset.ImageOrientationPatient = _decimals(
        np.concatenate([step / np.linalg.norm(step) for step in (across, down)])
    )
    if layout.trigger_times is not None:
        time = layout.trigger_times[number * len(layout.trigger_times) // layout.count]
        dataset.TriggerTime = None if np.isnan(time) else _decimals([time])[0]
    if layout.clock_times is not None:
        time = layout.clock_times[number * len(layout.clock_times) // layout.count] - clock_origin
        dataset.AcquisitionTime = None if np.isnan(time) else _time_of_day(time)


def _time_of_day(milliseconds: float) -> str:
    return f"{datetime.min + timedelta(milliseconds=milliseconds) % timedelta(days=1):%H%M%S.%f}"


def _save(dataset: Any, pixels: np.ndarray, path: Path) -> None:
    from pydicom.uid import generate_uid

    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
    dataset.SOPInstanceUID = generate_uid(None)
    encoded = io.BytesIO()  # pydicom rewraps a disk's error and loses its number
    dataset.save_as(encoded, enforce_file_format=True)
    path.write_bytes(encoded.getvalue())


def _write_files(folder: Path, layout: Layout, record: Record, spool: Any, levels: np.ndarray) -> None:
    """`levels` are each plane's peak, and the top of the window that it needs."""
    dataset, is_phase = _template(layout, record), record.get("holds") == PHASE
    words, block = _SERIES[record.get("holds")]
    slope = (2 * math.pi if is_phase else float(levels[:, 0].max())) / _WHITE or 1.0
    dataset.RealWorldValueMappingSequence = [_true_units(slope, is_phase=is_phase)]
    numbers, size = _plane_numbers(layout.stack, layout.stack_axes), 4 * math.prod(layout.image_shape)
    if has_frames := numbers.shape[1] > 1:
        _describe_frames(dataset, layout, numbers.shape[1])
    # The time of day is a detail of the study. Without those, times count from the start of the scan.
    clock_origin = (
        0 if layout.acquisition.personal or layout.clock_times is None else np.nanmin(layout.clock_times)
    )
    for series, planes in enumerate(numbers, start=1):
        _start_series(dataset, layout, planes[0, 0], words)
        dataset.SeriesNumber = series + block * len(numbers)
        if is_phase:
            _describe_phase(dataset, slope)
        else:
            width = round(float(levels[planes, 1].max()) / slope) or _WHITE
            dataset.WindowCenter, dataset.WindowWidth = _decimals([width / 2, width])
        for instance, ((frame, index), number) in enumerate(np.ndenumerate(planes), start=1):
            dataset.InstanceNumber = instance
            if has_frames:
                dataset.TemporalPositionIdentifier = frame + 1
            _locate(dataset, layout, number, clock_origin)
            spool.seek(number * size)
            plane = np.frombuffer(spool.read(size), np.float32).reshape(layout.image_shape)
            pixels = np.rint((plane.astype(float) + math.pi * is_phase) / slope).clip(0, _WHITE).astype("<u2")
            name = f"series{series:03}{f'-frame{frame + 1:04}' * has_frames}-slice{index + 1:04}.dcm"
            _save(dataset, pixels, folder / name)


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    path.mkdir()
    levels = np.zeros((layout.count, 2), np.float32)
    with tempfile.TemporaryFile(dir=path.parent) as spool:  # the scale waits for the last plane

        def append(start: int, arrays: Arrays) -> None:
            magnitudes = arrays["reconstruction"]
            highest = np.percentile(magnitudes, (100, _WINDOW_PERCENTILE), axis=(1, 2), method="higher")
            levels[start : start + len(magnitudes)] = highest.T
            spool.write(magnitudes.tobytes())

        yield append
        _write_files(path, layout, record, spool, levels)


def _files(folder: Path) -> list[Path]:
    """The files that bear our names, by series, frame and slice."""
    named = ((_NAME.fullmatch(file.name), file) for file in folder.iterdir() if file.is_file())
    return [
        file for _, file in sorted((tuple(map(int, name.groups("0"))), file) for name, file in named if name)
    ]


def _file_record(file: Path) -> Record | None:
    import pydicom

    with suppress(Exception):
        dataset = pydicom.dcmread(file)
        if len(dataset.PixelData) == 2 * dataset.Rows * dataset.Columns:
            return json.loads(dataset.private_block(_PRIVATE_GROUP, SOFTWARE)[_RECORD_ELEMENT].value)
    return None


def is_own_folder(folder: Path) -> bool:
    """Whether it holds nothing but an earlier output, whole or not."""
    entries, files = list(folder.iterdir()), _files(folder)
    return len(files) == len(entries) and any(map(_file_record, files))


def is_untouched(path: Path, record: Record) -> bool:
    return is_own_folder(path)


def read_record(path: Path) -> Record | None:
    files = _files(path)
    record = _file_record(files[0])
    whole = record and len(files) == np.prod(record["stack"]) and all(map(_file_record, files[1:]))
    return record if whole else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    if not (path.is_dir() and (files := _files(path)) and (record := read_record(path))):
        raise InputError(f"This is not a complete DICOM output of {SOFTWARE}. Reconstruct the scan again.")
    if record["format_version"] >= 3:  # before that, each frame was a series, in the order of the planes
        files = [
            files[index] for index in _plane_numbers(record["stack"], record["stack_axes"]).argsort(None)
        ]
    return None, np.concatenate([read_frames(file) for file in files])

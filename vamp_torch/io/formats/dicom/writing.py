"""A folder of MR Image Storage files: one for each slice, in a series for each contrast or repetition."""

import io
import json
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.formats.dicom.reading import read_frames
from vamp_torch.io.record import SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import Acquisition, Layout

FORMAT_VERSION = 2
_NAME = re.compile(r"series(\d+)-slice(\d+)\.dcm")
_PRIVATE_GROUP, _RECORD_ELEMENT = 0x0071, 0x01
_WHITE = 2**16 - 1
_WINDOW_PERCENTILE = 99.5  # of each slice; the window reaches to the highest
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
    _, down, across = (layout.patient_affine()[:3, :3] / steps).T
    dataset.ImageOrientationPatient = _decimals(np.concatenate([across, down]))
    dataset.PixelSpacing = _decimals(steps[1:])
    dataset.SpacingBetweenSlices = _decimals(steps)[0]
    if layout.spacing is not None or layout.affine is not None:
        dataset.SliceThickness = _decimals([layout.acquisition.thickness or steps[0]])[0]
    _describe(dataset, layout.acquisition)
    if layout.affine is None:
        dataset.ImageComments = "Orientation and position are placeholders: the scan gave none."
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


def _true_units(slope: float) -> Any:
    """A rescale would come before the window, which cannot be narrower than 1, and leave the image blank."""
    from pydicom import Dataset

    unit, mapping = Dataset(), Dataset()
    unit.CodeValue, unit.CodingSchemeDesignator, unit.CodeMeaning = "[arb'U]", "UCUM", "arbitrary unit"
    mapping.LUTLabel, mapping.LUTExplanation = "MAGNITUDE", "In the units of the raw data"
    mapping.MeasurementUnitsCodeSequence = [unit]
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", _WHITE)
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = 0.0, slope
    return mapping


def _write_series(
    folder: Path, layout: Layout, dataset: Any, series: int, spool: Any, levels: np.ndarray, *, is_error: bool
) -> None:
    """`levels` are the series' peak and the top of its window."""
    from pydicom.uid import generate_uid

    indices = np.unravel_index(series, layout.stack[:-1])
    labels = [f"{axis} {index + 1}" for axis, index in zip(layout.stack_axes[:-1], indices, strict=True)]
    dataset.SeriesDescription = " ".join([SOFTWARE, *["predicted error"] * is_error, *labels])[:64]
    dataset.SeriesInstanceUID = generate_uid(None)
    dataset.SeriesNumber = series + 1 + is_error * (layout.count // layout.stack[-1])
    echo, times = (
        dict(zip(layout.stack_axes, indices, strict=False)).get("contrast", 0),
        layout.acquisition.echo_times,
    )
    dataset.EchoTime = _decimals(times)[echo] if echo < len(times) else None
    slope = float(levels[0]) / _WHITE or 1.0
    dataset.RealWorldValueMappingSequence = [_true_units(slope)]
    width = round(levels[1] / slope) or _WHITE
    dataset.WindowCenter, dataset.WindowWidth = _decimals([width / 2, width])
    affine, (rows, columns) = layout.patient_affine(), layout.image_shape
    for index in range(layout.stack[-1]):
        plane = np.frombuffer(spool.read(4 * rows * columns), np.float32).reshape(rows, columns)
        pixels = np.rint(plane.astype(float) / slope).clip(0, _WHITE).astype("<u2")
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.SOPInstanceUID, dataset.InstanceNumber = generate_uid(None), index + 1
        dataset.ImagePositionPatient = _decimals((affine @ [index, 0, 0, 1])[:3])
        encoded = io.BytesIO()  # pydicom rewraps a disk's error and loses its number
        dataset.save_as(encoded, enforce_file_format=True)
        (folder / f"series{series + 1:03}-slice{index + 1:04}.dcm").write_bytes(encoded.getvalue())


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    path.mkdir()
    slices = layout.stack[-1]
    levels = np.zeros((layout.count // slices, 2))
    with tempfile.TemporaryFile(dir=path.parent) as spool:  # a series' scale waits for its last slice

        def append(start: int, arrays: Arrays) -> None:
            magnitudes = arrays["reconstruction"]
            highest = np.percentile(magnitudes, (100, _WINDOW_PERCENTILE), axis=(1, 2), method="higher").T
            np.maximum.at(levels, (start + np.arange(len(magnitudes))) // slices, highest)
            spool.write(magnitudes.tobytes())

        yield append
        spool.seek(0)
        dataset = _template(layout, record)
        for series, its_levels in enumerate(levels):
            _write_series(
                path, layout, dataset, series, spool, its_levels, is_error=record.get("holds") == "error"
            )


def _files(folder: Path) -> list[Path]:
    """The files that bear our names, in the order of their planes."""
    named = ((_NAME.fullmatch(file.name), file) for file in folder.iterdir() if file.is_file())
    return [file for *_, file in sorted((int(name[1]), int(name[2]), file) for name, file in named if name)]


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
    if not (path.is_dir() and _files(path) and read_record(path)):
        raise InputError(f"This is not a whole DICOM output of {SOFTWARE}. Reconstruct it again.")
    return None, np.concatenate([read_frames(file) for file in _files(path)])

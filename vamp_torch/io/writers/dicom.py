"""A folder of MR Image Storage files: one for each slice, in a series for each contrast or repetition."""

import io
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.dicom import read_frames
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.geometry import patient_affine, spacing
from vamp_torch.io.writers.record import SOFTWARE, Record, encode

_NAME = re.compile(r"series(\d+)-slice(\d+)\.dcm")
_PRIVATE_GROUP, _RECORD_ELEMENT = 0x0071, 0x01
_WHITE = 2**16 - 1
# The standard wants these present even when they are unknown.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition", "Laterality"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName", "Manufacturer"),
    *("PositionReferenceIndicator", "ScanOptions", "MRAcquisitionType"),
    *("EchoTime", "EchoTrainLength", "RepetitionTime"),
)


def _decimals(values: np.ndarray) -> list[str]:
    return [f"{value:.9g}" for value in values]  # a decimal string holds at most 16 characters


def _template(layout: Layout, record: Record) -> Any:
    from pydicom import Dataset, FileMetaDataset, uid

    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    for keyword in _UNKNOWN:
        setattr(dataset, keyword, None)
    dataset.SOPClassUID = uid.MRImageStorage
    dataset.StudyInstanceUID, dataset.FrameOfReferenceUID = uid.generate_uid(None), uid.generate_uid(None)
    dataset.Modality = "MR"
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
    dataset.SoftwareVersions = f"{SOFTWARE} {record['version']}"
    steps = spacing(layout)
    _, down, across = (patient_affine(layout)[:3, :3] / steps).T
    dataset.ImageOrientationPatient = _decimals(np.concatenate([across, down]))
    dataset.PixelSpacing = _decimals(steps[1:])
    dataset.SliceThickness = dataset.SpacingBetweenSlices = _decimals(steps)[0]
    if layout.affine is None:
        dataset.ImageComments = "Orientation and position are placeholders: the scan gave none."
    dataset.RescaleIntercept, dataset.RescaleType = "0", "US"
    block = dataset.private_block(_PRIVATE_GROUP, SOFTWARE, create=True)
    block.add_new(_RECORD_ELEMENT, "UT", encode(record).decode())
    return dataset


def _write_series(folder: Path, layout: Layout, dataset: Any, series: int, spool: Any, peak: float) -> None:
    from pydicom.uid import generate_uid

    indices = np.unravel_index(series, layout.stack[:-1])
    labels = [f"{axis} {index + 1}" for axis, index in zip(layout.stack_axes[:-1], indices, strict=True)]
    dataset.SeriesDescription = " ".join([SOFTWARE, *labels])[:64]
    dataset.SeriesInstanceUID, dataset.SeriesNumber = generate_uid(None), series + 1
    dataset.RescaleSlope = f"{peak / _WHITE or 1:.9g}"
    affine, (rows, columns) = patient_affine(layout), layout.image_shape
    for index in range(layout.stack[-1]):
        plane = np.frombuffer(spool.read(4 * rows * columns), np.float32).reshape(rows, columns)
        pixels = np.rint(plane.astype(float) / float(dataset.RescaleSlope)).clip(0, _WHITE).astype("<u2")
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        dataset.SOPInstanceUID, dataset.InstanceNumber = generate_uid(None), index + 1
        dataset.ImagePositionPatient = _decimals((affine @ [index, 0, 0, 1])[:3])
        encoded = io.BytesIO()  # pydicom rewraps a disk's error and loses its number
        dataset.save_as(encoded, enforce_file_format=True)
        (folder / f"series{series + 1:03}-slice{index + 1:04}.dcm").write_bytes(encoded.getvalue())


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    path.mkdir()
    dataset, slices = _template(layout, record), layout.stack[-1]
    peaks = np.zeros(layout.count // slices)
    with tempfile.TemporaryFile(dir=path.parent) as spool:  # a series' scale waits for its last slice

        def append(start: int, arrays: Arrays) -> None:
            magnitudes = arrays["reconstruction"]
            np.maximum.at(peaks, (start + np.arange(len(magnitudes))) // slices, magnitudes.max(axis=(1, 2)))
            spool.write(magnitudes.tobytes())

        yield append
        spool.seek(0)
        for series, peak in enumerate(peaks):
            _write_series(path, layout, dataset, series, spool, peak)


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


def check_replaceable(folder: Path) -> None:
    """Refuse a folder that holds anything but an earlier output, since replacing it deletes it."""
    entries, files = list(folder.iterdir()), _files(folder)
    if entries and not (len(files) == len(entries) and any(map(_file_record, files))):
        raise InputError(
            f"Cannot write {folder}: it holds files that {SOFTWARE} did not write. "
            "Move them or choose another output."
        )


def read_record(path: Path) -> Record | None:
    files = _files(path)
    record = _file_record(files[0])
    whole = record and len(files) == np.prod(record["stack"]) and all(map(_file_record, files[1:]))
    return record if whole else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    if not (path.is_dir() and _files(path) and read_record(path)):
        raise InputError(f"This is not a whole DICOM output of {SOFTWARE}. Reconstruct it again.")
    return None, np.concatenate([read_frames(file) for file in _files(path)])

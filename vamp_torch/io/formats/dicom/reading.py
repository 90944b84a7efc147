"""DICOM images, gathered into series and sorted by position."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import as_volume, check_image_size, grey
from vamp_torch.io.guards import NotKspaceError, blaming
from vamp_torch.io.record import SOFTWARE


@dataclass(frozen=True)
class DicomFile:
    """What a header says of the place of a file's frames."""

    path: Path
    series: tuple[str, int, int]  # a series of mixed sizes gives a volume of each
    keys: tuple[tuple[float, int], ...]  # for each frame: its depth along the normal, and the instance number
    inverted: bool
    is_phase: tuple[bool, ...]  # for each frame


@contextmanager
def opened(path: Path, *, header_only: bool = False) -> Iterator[Any]:
    import pydicom

    with blaming(path), warnings.catch_warnings(action="ignore"):  # scanners bend many harmless rules
        dataset = pydicom.dcmread(path, stop_before_pixels=header_only, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:  # old files lack the preamble and what follows it
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        yield dataset


def _frame_value(dataset: Any, frame: int, sequence: str, keyword: str) -> Any:
    """An attribute that enhanced files keep in a functional group, and others at the top level."""
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    holders = [item for group in (*own, *shared) for item in group.get(sequence) or []]
    return next((holder[keyword].value for holder in (*holders, dataset) if _has(holder, keyword)), None)


def _has(holder: Any, keyword: str) -> bool:
    return keyword in holder and not holder[keyword].is_empty


def _is_ours(dataset: Any) -> bool:
    return str(dataset.get("SoftwareVersions")).startswith(SOFTWARE)


def _depth(dataset: Any, frame: int) -> float:
    position = _frame_value(dataset, frame, "PlanePositionSequence", "ImagePositionPatient")
    orientation = _frame_value(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    if position is None or orientation is None:
        return 0.0
    return round(float(np.cross(*np.array(orientation, float).reshape(2, 3)) @ np.array(position, float)), 3)


def _is_phase(dataset: Any, frame: int) -> bool:
    """Our own phase outputs are left to their record, which lets a user ask for them."""
    component = _frame_value(dataset, frame, "MRImageFrameTypeSequence", "ComplexImageComponent")
    image_type = np.ravel(dataset.get("ImageType") or []).tolist()  # a single value is not a list
    return not _is_ours(dataset) and any(mark in ("P", "PHASE") for mark in (component, *image_type))


def read_header(path: Path) -> DicomFile | None:
    """None for what lies beside images in an export: reports, indexes and the like."""
    with opened(path, header_only=True) as dataset:
        kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
        if "Rows" not in dataset or (kind and "Spectroscopy" in kind.name):
            if kind and "Image Storage" not in kind.name:
                return None
            raise InputError("This DICOM image is incomplete. Replace or remove it.")
        frames, number = int(dataset.get("NumberOfFrames") or 1), int(dataset.get("InstanceNumber") or 0)
        check_image_size((frames, dataset.Rows, dataset.Columns))
        series = str(dataset.get("SeriesInstanceUID") or path)
        if _is_ours(dataset):  # a volume for each frame, as in a NIfTI output
            series += f" {dataset.get('TemporalPositionIdentifier')}"
        return DicomFile(
            path,
            (series, dataset.Rows, dataset.Columns),
            tuple((_depth(dataset, frame), number) for frame in range(frames)),
            dataset.get("PhotometricInterpretation") == "MONOCHROME1",
            tuple(_is_phase(dataset, frame) for frame in range(frames)),
        )


def read_frames(path: Path) -> np.ndarray:
    with opened(path) as dataset:
        return frames_of(dataset)


def frames_of(dataset: Any) -> np.ndarray:
    """A file's frames as stored, rescaled to their true values."""
    from pydicom.pixels import apply_color_lut

    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        pixels = dataset.pixel_array
    except RuntimeError as error:
        raise InputError(
            f"The pixels cannot be decoded ({syntax.name}). "
            "If the file is intact, run `pip install python-gdcm`."
        ) from error
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        pixels = grey(apply_color_lut(pixels, dataset)[..., :3])
    elif dataset.SamplesPerPixel == 3:
        pixels = grey(pixels)
    frames = as_volume(pixels)[: int(dataset.get("NumberOfFrames") or 1)]
    for index, frame in enumerate(frames):
        slope, intercept = (
            _frame_value(dataset, index, "PixelValueTransformationSequence", keyword)
            for keyword in ("RescaleSlope", "RescaleIntercept")
        )
        if slope is None and _is_ours(dataset):
            slope = dataset.RealWorldValueMappingSequence[0].RealWorldValueSlope
        frame[:] = frame.astype(float) * float(slope or 1) + float(intercept or 0)
    return as_volume(frames)


def read_series(files: Sequence[DicomFile]) -> np.ndarray:
    """Without the phase frames, which an enhanced file may hold among its magnitudes."""
    keys = [key for file in files for key in file.keys]
    kept = np.flatnonzero([not is_phase for file in files for is_phase in file.is_phase]).tolist()
    if not kept:
        raise NotKspaceError(
            "a phase map",
            f"{files[0].path}: The header marks this series as a phase map, not anatomy. "
            "Use the magnitude images.",
        )
    with blaming(files[0].path):
        check_image_size((len(keys), *files[0].series[1:]))
    volume = np.concatenate([read_frames(file.path) for file in files])
    volume = volume[sorted(kept, key=keys.__getitem__)]
    return volume.max() - volume if files[0].inverted else volume

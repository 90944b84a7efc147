"""DICOM: series of images in, and a folder of MR Image Storage files out."""

from vamp_torch.io.formats.dicom.reading import DicomFile, read_header, read_series
from vamp_torch.io.formats.dicom.writing import (
    FORMAT_VERSION,
    is_own_folder,
    is_untouched,
    read_planes,
    read_record,
    writer,
)

__all__ = [
    "FORMAT_VERSION",
    "DicomFile",
    "is_own_folder",
    "is_untouched",
    "read_header",
    "read_planes",
    "read_record",
    "read_series",
    "writer",
]

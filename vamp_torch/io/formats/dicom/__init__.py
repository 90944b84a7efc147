"""DICOM: series of images in, and a folder of MR Image Storage files out."""

from vamp_torch.io.formats.dicom.folder import read_planes, read_record, record_of_part
from vamp_torch.io.formats.dicom.reading import DicomFile, read_header, read_series
from vamp_torch.io.formats.dicom.writing import FORMAT_VERSION, writer

__all__ = [
    "FORMAT_VERSION",
    "DicomFile",
    "read_header",
    "read_planes",
    "read_record",
    "read_series",
    "record_of_part",
    "writer",
]

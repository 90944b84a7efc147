"""Outputs as a stream of MRD images: a header with the record, the images, and the closing message."""

from vamp_torch.io.formats.mrd_images.reading import read_error, read_planes, read_record
from vamp_torch.io.formats.mrd_images.writing import FORMAT_VERSION, ImageStream, open_images, writer

__all__ = [
    "FORMAT_VERSION",
    "ImageStream",
    "open_images",
    "read_error",
    "read_planes",
    "read_record",
    "writer",
]

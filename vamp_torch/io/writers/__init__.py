"""Outputs, in the format that their suffix names."""

from vamp_torch.io.writers.formats import SUFFIXES, check_output, output_files
from vamp_torch.io.writers.reading import read_reconstruction, stored_settings
from vamp_torch.io.writers.writing import Writer, open_writer

__all__ = [
    "SUFFIXES",
    "Writer",
    "check_output",
    "open_writer",
    "output_files",
    "read_reconstruction",
    "stored_settings",
]

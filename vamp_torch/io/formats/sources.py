"""Open files and the objects of the package `ismrmrd`, copied to a file, to be read like any other."""

import io
import shutil
import struct
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from vamp_torch.errors import InputError
from vamp_torch.io.formats.cfl import cfl_half
from vamp_torch.io.formats.mrd_stream.messages import ACQUISITION, CLOSE, HEADER, package


class TemporaryCopy:
    """A source as the file `path`, which goes when this object does."""

    def __init__(self, source: object) -> None:
        self.is_of_file = hasattr(source, "read")  # else it is an MRD stream
        try:
            folder = tempfile.mkdtemp(prefix="vamp-torch-")
            self.remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.path = Path(folder, "scan")
            self._fill(source)
        except OSError as error:
            raise InputError(
                f"The scan cannot be copied to temporary space ({error.strerror or error}). "
                "Check that it can be read, and that TMPDIR has room."
            ) from error

    def _fill(self, source: Any) -> None:
        if self.is_of_file:
            self._copy_file(source)
        elif isinstance(source, tuple | list) and len(source) == 2:
            self._write_stream(*source)
        elif isinstance(source, package().Dataset):
            self._write_stream(*_contents(source))
        else:
            raise _not_a_source(f"this is of the type {type(source).__name__}")

    def _copy_file(self, source: IO[bytes]) -> None:
        if getattr(source, "closed", False):
            raise InputError("The file is closed. Give an open file, or its path.")
        if isinstance(source, io.TextIOBase) or not isinstance(source.read(0), bytes):
            raise InputError("The file is open as text. Open it with the mode 'rb'.")
        with suppress(AttributeError, OSError):  # a pipe is read from where it stands
            source.seek(0)
        name = Path(str(getattr(source, "name", "")))
        if name.suffix.lower() == ".cfl":  # its sizes are in a second file
            self.path = self.path.with_suffix(".cfl")
            if header := cfl_half(name, ".hdr"):
                shutil.copyfile(header, self.path.with_suffix(".hdr"))
        with self.path.open("wb") as copy:
            shutil.copyfileobj(source, copy)

    def _write_stream(self, header: object, acquisitions: object) -> None:
        if isinstance(header, package().xsd.ismrmrdHeader):
            header = package().xsd.ToXML(header, "utf-8")
        if not isinstance(header, str | bytes) or not isinstance(acquisitions, Iterable):
            raise _not_a_source(f"this pair is ({type(header).__name__}, {type(acquisitions).__name__})")
        xml = header.encode() if isinstance(header, str) else header
        with self.path.open("wb") as copy:
            copy.write(struct.pack("<HI", HEADER, len(xml)) + xml)
            for acquisition in acquisitions:
                if not isinstance(acquisition, package().Acquisition):
                    raise _not_a_source(f"one acquisition is of the type {type(acquisition).__name__}")
                copy.write(struct.pack("<H", ACQUISITION) + acquisition.to_bytes())
            copy.write(struct.pack("<H", CLOSE))


def _contents(dataset: Any) -> tuple[bytes, Iterable[object]]:
    try:
        header, count = dataset.read_xml_header(), dataset.number_of_acquisitions()
    except LookupError as error:
        raise InputError(
            "The ismrmrd.Dataset is closed, or lacks a header or acquisitions. Check the name of its group."
        ) from error
    return header, map(dataset.read_acquisition, range(count))


def _not_a_source(finding: str) -> InputError:
    return InputError(
        "`read` takes a path, an open binary file, an ismrmrd.Dataset, or a pair of an MRD header and its "
        f"acquisitions, but {finding}. Give arrays to `Scan`."
    )

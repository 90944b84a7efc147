"""The measurements and blocks of a Siemens twix file, on twixtools' definitions of their headers.

`twixtools.read_twix` reads every sample to list the blocks, and loops or prints on damaged files.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from twixtools import hdr_def, mdh_def

from vamp_torch.io.guards import MAX_HEADER_BYTES, MAX_READOUTS, check_limit, damaged

_SCAN_HEADER, _VB_HEADER = np.dtype(mdh_def.Scan_header), np.dtype(mdh_def.VB17_header)
_CHANNEL_HEADER_BYTES = np.dtype(mdh_def.Channel_header).itemsize
_LENGTH_BITS = 2**25 - 1
_SETTING = re.compile(
    rb"^([\w.\[\]]{1,200})[ \t]*=[ \t]*(0x[0-9a-fA-F]{1,8}|[-+]?[\d.]+(?:[eE][-+]?\d+)?)", re.M
)
_FIELD_VALUE = rb'(?:<Precision>\s*\d+\s+)?(?:"([^"]{1,256})"|([-\d.]{1,32}))'


def flag_bits(*names: str) -> int:
    return sum(1 << mdh_def.mask_dict[name] for name in names)


@dataclass(frozen=True)
class Measurement:
    path: Path
    span: range
    is_vb: bool  # VB software repeats the whole block header before each coil

    def settings(self) -> dict[str, float]:
        """The non-negative numbers of the protocol, by names such as `sKSpace.lBaseResolution`."""
        protocol = self._protocol()
        start = max(protocol.find(b"MeasYaps\0"), 0)
        settings = {}
        for name, text in _SETTING.findall(protocol[start:].partition(b"### ASCCONV END")[0]):
            value = float(int(text, 16) if text.startswith(b"0x") else text)
            if 0 <= value < 2**32:
                settings[name.decode()] = value
        return settings

    def fields(self, *names: str) -> dict[str, str]:
        """The first value that each of these parameters has outside the settings, or an empty one."""
        protocol, values = self._protocol(), {}
        for name in names:
            found = re.search(rb'\."%b">\s*\{\s*%b' % (name.encode(), _FIELD_VALUE), protocol)
            values[name] = (found[1] or found[2]).decode("latin-1") if found else ""
        return values

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The headers of the blocks that hold samples, and their places in the file."""
        dtype = _VB_HEADER if self.is_vb else _SCAN_HEADER
        flags_at = dtype.fields["EvalInfoMask"][1]
        end, sync = flag_bits("ACQEND"), flag_bits("SYNCDATA")
        headers, addresses = bytearray(), []
        with self.path.open("rb", buffering=0) as file:
            position = self.span.start + self._protocol_length(file)
            # A VB file states no length, so only its closing block shows that it is whole.
            while self.is_vb or position + dtype.itemsize <= self.span.stop:
                file.seek(position)
                header = file.read(dtype.itemsize)
                if len(header) < dtype.itemsize:
                    raise damaged("its last readouts are missing")
                flags, samples, coils = struct.unpack_from("<QHH", header, flags_at)
                if flags & end:
                    break
                if flags & sync:
                    length = int.from_bytes(header[:4], "little") & _LENGTH_BITS
                else:
                    length = self._lead + coils * (self._gap + 8 * samples)
                    headers += header
                    addresses.append(position)
                    check_limit(len(addresses), MAX_READOUTS, "readouts")
                if (
                    position + length > self.span.stop
                    or length < dtype.itemsize
                    or not (flags & sync or coils)
                ):
                    raise damaged(f"the block at byte {position:,} has an impossible length")
                position += length
        return np.frombuffer(headers, dtype), np.array(addresses, np.int64)

    def load(self, readouts: np.ndarray) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            for address, coils, samples in readouts[["address", "coils", "samples"]].tolist():
                file.seek(address + self._lead)
                block = file.read(coils * (self._gap + 8 * samples))
                yield np.frombuffer(block, "<c8").reshape(coils, -1)[:, self._gap // 8 :]

    @property
    def _lead(self) -> int:
        return 0 if self.is_vb else _SCAN_HEADER.itemsize

    @property
    def _gap(self) -> int:
        return _VB_HEADER.itemsize if self.is_vb else _CHANNEL_HEADER_BYTES

    def _protocol(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(self._protocol_length(file) - 4)

    def _protocol_length(self, file: BinaryIO) -> int:
        file.seek(self.span.start)
        length = int.from_bytes(file.read(4), "little")
        if not 8 <= length <= len(self.span):
            raise damaged("its protocol is incomplete")
        check_limit(length, MAX_HEADER_BYTES, "bytes of header")
        return length


def measurements(path: Path) -> list[Measurement]:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(hdr_def.MultiRaidFileHeader.itemsize)
    if any(head[:4]):
        return [Measurement(path, range(size), is_vb=True)]
    table = np.frombuffer(head, hdr_def.MultiRaidFileHeader, count=1)[0]
    entries = table["entry"][: table["hdr"]["count_"]][["off_", "len_"]].tolist()
    spans = [range(start, start + length if length else size) for start, length in entries]
    # The stated length may include the padding to a multiple of 512 bytes, which the last one can lack.
    if any(span.stop >= size + hdr_def.align_to_nbytes or span.start >= size for span in spans):
        raise damaged(f"its header declares {max(span.stop for span in spans):,} bytes, but it has {size:,}")
    return [Measurement(path, span, is_vb=False) for span in spans]

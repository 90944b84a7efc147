"""The messages of an MRD stream.

The layouts are those of `ismrmrd`. Its deserializer is not used, as it allocates whatever size a message
declares and refuses headers that bend the schema.
"""

import ctypes
import functools
import math
import os
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.guards import MAX_COILS, MAX_HEADER_BYTES, MAX_UNPACKED_BYTES, check_limit

PIPE = Path("-")  # standard input or output
CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = 1, 2, 3, 4, 5
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
KINDS = (CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT, ACQUISITION, IMAGE, WAVEFORM, ARRAY)
_CONFIG_FILE_BYTES, _BLOCK_BYTES = 1024, 2**20
_ITEM_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by MRD's data type
_MOST_DIMENSIONS = 16  # of a trajectory or an array
_COMPRESSION_FLAGS = range(53, 57)


@functools.cache
def package() -> Any:
    """`ismrmrd`, which is slow to import, and changes the filters of warnings when it is."""
    with warnings.catch_warnings():
        import ismrmrd
    return ismrmrd


def starts_stream(head: bytes) -> bool:
    """A stream has no signature, so this goes by whether its first message makes sense."""
    if len(head) < 8:
        return False
    kind, length = struct.unpack_from("<HI", head)
    if kind in (ACQUISITION, IMAGE, WAVEFORM):
        return head[2:4] == b"\1\0"  # their version
    # Anything may follow the end of a configuration's name.
    text = (head[2:] if kind == CONFIG_FILE else head[6 : 6 + length]).partition(b"\0")[0]
    is_text = all(byte >= 32 or byte in b"\t\n\r" for byte in text)
    is_plausible = kind == CONFIG_FILE or (kind in (CONFIG_TEXT, HEADER, TEXT) and length <= MAX_HEADER_BYTES)
    return is_plausible and is_text and bool(text)


class BrokenStreamError(InputError):
    """The messages before this point are sound."""


class Message(NamedTuple):
    kind: int
    head: Any  # of an acquisition or an image: an array of one record
    text: bytes  # of a header or a text, or the attributes of an image
    size: int  # of the values that follow


def size_of_readout(head: np.ndarray) -> int:
    """The bytes of its trajectory and its samples."""
    each_sample = 4 * head["trajectory_dimensions"].item() + 8 * head["active_channels"].item()
    return int(head["number_of_samples"].item() * each_sample)


def _refuse_compression(flags: int) -> None:
    for number, flag in enumerate(_COMPRESSION_FLAGS, start=1):
        if flags >> (flag - 1) & 1:
            raise BrokenStreamError(
                f"The samples are compressed (flag {flag}, ACQ_COMPRESSION{number}), which is not supported. "
                "Send them uncompressed: with Gadgetron's client, leave out -P and -T."
            )


class Messages:
    """Those before the closing one. A message's values are passed over unless `values` is called."""

    def __init__(self, file: IO[bytes], most_bytes: float = math.inf) -> None:
        self._file, self._most_bytes, self._unread, self._count = file, most_bytes, 0, 0
        self.offset = 0
        self._length = os.fstat(file.fileno()).st_size if file.seekable() else None

    def __iter__(self) -> Iterator[Message]:
        while (kind := self._next_kind()) != CLOSE:
            message = self._message(kind)
            check_limit(message.size, MAX_UNPACKED_BYTES, "bytes in one message")
            self._allow(message.size)
            self._unread = message.size
            yield message
            self._skip()
            self._count += 1

    def values(self) -> bytes:
        size, self._unread = self._unread, 0
        return self._read(size)

    def _next_kind(self) -> int:
        start = self._file.read(2)
        self.offset += 2
        kind = int.from_bytes(start, "little")
        if not self._count and (len(start) < 2 or kind not in KINDS):
            raise InputError(
                f"The input {'does not start like an MRD stream' if start else 'is empty'}. "
                "Only an MRD stream can be piped in, so give any other file by its name."
            )
        if len(start) < 2:
            raise self._cut("with no closing message")
        if kind not in KINDS:
            raise self._damaged(f"is of the unknown kind {kind}")
        return kind

    def _message(self, kind: int) -> Message:
        if kind == CONFIG_FILE:
            return Message(kind, None, b"", _CONFIG_FILE_BYTES)
        if kind in (CONFIG_TEXT, HEADER, TEXT):
            return Message(kind, None, self._text("<I"), 0)
        if kind == ACQUISITION:
            head = self._record(package().hdf5.acquisition_header_dtype)
            _refuse_compression(head["flags"].item())
            coils, dimensions = head["active_channels"].item(), head["trajectory_dimensions"].item()
            if coils > MAX_COILS or dimensions > _MOST_DIMENSIONS:
                raise self._damaged(f"declares {coils} coils and {dimensions} dimensions of trajectory")
            return Message(kind, head, b"", size_of_readout(head))
        if kind == IMAGE:
            head = self._record(package().hdf5.image_header_dtype)
            count = head["channels"].item() * math.prod(head["matrix_size"][0].tolist())
            return Message(kind, head, self._text("<Q"), count * self._item_bytes(head["data_type"].item()))
        if kind == WAVEFORM:
            layout = package().WaveformHeader
            waveform = layout.from_buffer_copy(self._read(ctypes.sizeof(layout)))
            return Message(kind, None, b"", 4 * waveform.channels * waveform.number_of_samples)
        data_type, _, dimensions = self._numbers("<3H")
        if dimensions > _MOST_DIMENSIONS:
            raise self._damaged(f"declares {dimensions} dimensions")
        return Message(
            kind, None, b"", math.prod(self._numbers(f"<{dimensions}Q")) * self._item_bytes(data_type)
        )

    def _item_bytes(self, data_type: int) -> int:
        if data_type not in _ITEM_BYTES:
            raise self._damaged(f"has the unknown data type {data_type}")
        return _ITEM_BYTES[data_type]

    def _record(self, layout: np.dtype) -> np.ndarray:
        return np.frombuffer(self._read(layout.itemsize), layout)

    def _numbers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self._read(struct.calcsize(layout)))

    def _text(self, layout: str) -> bytes:
        (length,) = self._numbers(layout)
        if length > MAX_HEADER_BYTES:
            raise self._damaged(f"declares {length:,} bytes of text")
        return self._read(length)

    def _allow(self, size: int) -> None:
        if self.offset + size > self._most_bytes:
            raise BrokenStreamError(
                f"The MRD stream is longer than the limit of {self._most_bytes:,} bytes. "
                "Split the scan, or raise the server's --max-gigabytes."
            )

    def _read(self, size: int) -> bytes:
        self._allow(size)
        self.offset += size
        if len(block := self._file.read(size)) < size:
            raise self._cut("in the middle of the next one")
        return block

    def _skip(self) -> None:
        size, self._unread = self._unread, 0
        if self._length is None:
            for start in range(0, size, _BLOCK_BYTES):
                self._read(min(_BLOCK_BYTES, size - start))
            return
        self.offset += size
        if self._file.seek(size, os.SEEK_CUR) > self._length:
            raise self._cut("in the middle of the next one")

    def _cut(self, how: str) -> InputError:
        return BrokenStreamError(
            f"The MRD stream is cut: it ends after {self._count} messages, {how}. "
            "Check the program that wrote it, and send it again."
        )

    def _damaged(self, how: str) -> InputError:
        return BrokenStreamError(
            f"The MRD stream is damaged: message {self._count + 1} {how}. Send it again."
        )

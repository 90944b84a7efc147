"""The numeric variables of MATLAB v5 files (`save -v6` and `-v7`), also inside scalar structs.

`scipy.io.loadmat` loads a variable before its size can be checked, and crashes the interpreter on a
damaged type code. The layout is a run of elements, each a tag (type, length) and its bytes.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from vamp_torch.io.arrays.stored import Bytes, Index, Stored, join_parts, mapped, raw
from vamp_torch.io.guards import damaged
from vamp_torch.io.scratch import BLOCK_BYTES, Scratch

_PREAMBLE_BYTES, _TAG_BYTES, _HEAD_BYTES = 128, 8, 1024
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 2, range(6, 16), 0x800
_MAX_DEPTH = 2


@dataclass(frozen=True)
class _Element:
    type: int
    span: range
    next: int


def mat5_arrays(path: Path) -> dict[str, Stored]:
    source = mapped(path)
    data = source()
    endian = "<" if bytes(data[_PREAMBLE_BYTES - 2 : _PREAMBLE_BYTES]) == b"IM" else ">"
    arrays: dict[str, Stored] = {}
    position = _PREAMBLE_BYTES
    while position < len(data):
        element = _element(data, position, endian)
        if element.span.stop > len(data):
            raise damaged("a variable runs past its end")
        if element.type == _COMPRESSED:
            packed = bytes(data[element.span.start : element.span.stop][:BLOCK_BYTES])
            head = zlib.decompressobj().decompress(packed, _HEAD_BYTES)
            unpacked = Scratch(partial(_inflate, path, element.span, _element(head, 0, endian).next))
            arrays.update(_variables(np.frombuffer(head, np.uint8), unpacked, 0, endian))
        else:
            arrays.update(_variables(data, source, position, endian))
        position = element.span.stop if element.type == _COMPRESSED else element.next
    return arrays


def _inflate(path: Path, span: range, length: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    with path.open("rb") as file:
        file.seek(span.start)
        for start in range(span.start, span.stop, BLOCK_BYTES):
            packed = file.read(min(BLOCK_BYTES, span.stop - start))
            while block := inflater.decompress(packed, BLOCK_BYTES):
                length -= len(block)
                if length < 0:
                    raise damaged("a variable is longer than it declares")
                yield block
                packed = inflater.unconsumed_tail
    if not inflater.eof:
        raise damaged("a compressed variable is incomplete")


def _element(data: np.ndarray | bytes, position: int, endian: str) -> _Element:
    kind, length = struct.unpack(endian + "II", bytes(data[position : position + _TAG_BYTES]))
    if kind >> 16:  # up to four bytes are stored inside the tag
        return _Element(kind & 0xFFFF, range(position + 4, position + 4 + min(kind >> 16, 4)), position + 8)
    start = position + _TAG_BYTES
    return _Element(kind, range(start, start + length), start + length + -length % 8)


def _field(data: np.ndarray, position: int, endian: str, dtype: str) -> tuple[np.ndarray, int]:
    element = _element(data, position, endian)
    return np.frombuffer(bytes(data[element.span.start : element.span.stop]), endian + dtype), element.next


def _variables(
    head: np.ndarray, source: Bytes, position: int, endian: str, path: tuple[str, ...] = ()
) -> Iterator[tuple[str, Stored]]:
    """The arrays of the element at `position`. `head` holds at least its name and sizes."""
    matrix = _element(head, position, endian)
    if matrix.type != _MATRIX:
        raise damaged("a variable has an unknown type")
    if not matrix.span:
        return
    flags, position = _field(head, matrix.span.start, endian, "u4")
    matlab_class = int(flags[0]) & 0xFF
    if matlab_class != _STRUCT_CLASS and matlab_class not in _NUMERIC_CLASSES:
        return
    sizes, position = _field(head, position, endian, "i4")
    name, position = _field(head, position, endian, "u1")
    shape, path = tuple(sizes.tolist()), path or (name.tobytes().decode("latin-1"),)
    if matlab_class in _NUMERIC_CLASSES and path[0]:
        is_complex = bool(flags[0] & _COMPLEX_FLAG)
        load = partial(_load, source, position, endian, shape, is_complex)
        yield "/".join(path), Stored(shape, "c" if is_complex else "f", load)
    elif matlab_class == _STRUCT_CLASS and shape == (1, 1) and len(path) <= _MAX_DEPTH:
        data = source()
        width, position = _field(data, position, endian, "i4")
        fields, position = _field(data, position, endian, f"S{max(width[0], 1)}")
        for field in fields:
            field_name = field.partition(b"\0")[0].decode("latin-1")
            yield from _variables(data, source, position, endian, (*path, field_name))
            position = _element(data, position, endian).next


def _load(
    source: Bytes, position: int, endian: str, shape: tuple[int, ...], is_complex: bool, index: Index
) -> np.ndarray:
    parts = []
    for _ in range(2 if is_complex else 1):
        element = _element(source(), position, endian)
        if element.type not in _TYPES:
            raise damaged("its samples have an unknown type")
        parts.append(
            raw(source, element.span, shape, np.dtype(endian + _TYPES[element.type]), "F").load(index)
        )
        position = element.next
    return join_parts(*parts) if is_complex else parts[0]

"""Solved blocks back to planes in the output's order, with overlapping windows blended."""

import io
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import torch

from vamp_torch.atomic import write_errors
from vamp_torch.engine.images import Images
from vamp_torch.sampling.block import Place


class Assembly:
    """Planes that come early wait in memory, and beyond `most_bytes` in a temporary file."""

    def __init__(self, most_bytes: float = float("inf")) -> None:
        self._next, self._room = 0, most_bytes
        self._blending: dict[int, tuple[float, Images]] = {}
        self._waiting: dict[int, Images | tuple[int, int]] = {}
        self._file: IO[bytes] | None = None

    def add(self, place: Place, images: Images) -> Iterator[Images]:
        """The planes that are now due."""
        for index, (number, share) in enumerate(zip(place.planes, place.shares, strict=True)):
            plane = images[index : index + 1]
            if number in self._blending:
                plane = _blended(plane, *self._blending.pop(number))
            elif share < 1:
                self._blending[number] = share, plane.apply(torch.clone)
                continue
            if number != self._next:
                self._waiting[number] = self._stored(plane)
                continue
            self._next += 1
            yield plane
            while self._next in self._waiting:
                yield self._fetched(self._waiting.pop(self._next))
                self._next += 1

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _stored(self, plane: Images) -> Images | tuple[int, int]:
        plane = plane.apply(torch.clone)  # a view would keep its whole block
        if self._room >= _size(plane):
            self._room -= _size(plane)
            return plane
        torch.save(vars(plane), buffer := io.BytesIO())
        with write_errors(Path(tempfile.gettempdir()), "Set TMPDIR to a folder that has room"):
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            place = self._file.seek(0, io.SEEK_END), self._file.write(buffer.getbuffer())
            self._file.flush()
        return place

    def _fetched(self, stored: Images | tuple[int, int]) -> Images:
        if isinstance(stored, Images):
            self._room += _size(stored)
            return stored
        assert self._file is not None
        self._file.seek(stored[0])
        return Images(**torch.load(io.BytesIO(self._file.read(stored[1])), weights_only=True))


def _size(images: Images) -> int:
    return sum(array.nbytes for array in images.arrays.values())


def _blended(plane: Images, share: float, other: Images) -> Images:
    """`share` of the other. Magnitudes are blended as such, so that a difference in phase cannot dim them."""
    arrays = {name: array.lerp(other.arrays[name], share) for name, array in plane.arrays.items()}
    arrays["image"] = torch.polar(arrays["reconstruction"], arrays["image"].angle())
    return replace(plane, arrays=arrays, flags=plane.flags | other.flags)

"""Solved blocks back to planes in the output's order, with windows blended and any shading taken out."""

import io
import tempfile
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import torch
from torch import Tensor

from vamp_torch.atomic import write_errors
from vamp_torch.calibration.shading import estimate_shading, preview_of
from vamp_torch.engine.images import Images
from vamp_torch.io.scan import Layout
from vamp_torch.sampling.block import Place
from vamp_torch.settings import Settings

_USUAL_SLICE = 1 / 50  # of the view: the distance between slices, where a scan does not give it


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


class _CorrectingAssembly(Assembly):
    """Takes out the shading. All planes wait, since the field comes from all slices and frames."""

    def __init__(self, layout: Layout, most_bytes: float) -> None:
        super().__init__(most_bytes)
        self._layout, self._slices = layout, layout.slice_of_plane().tolist()
        self._previews: dict[int, Tensor] = {}  # of each slice, summed over its frames
        self._planes = deque[Images | tuple[int, int]]()

    def add(self, place: Place, images: Images) -> Iterator[Images]:
        for plane in super().add(place, images):
            number, preview = self._slices[len(self._planes)], preview_of(plane.arrays["reconstruction"][0])
            self._previews[number] = preview + self._previews.get(number, 0)
            self._planes.append(self._stored(plane))
        if len(self._planes) == self._layout.count:
            yield from self._corrected()

    def _corrected(self) -> Iterator[Images]:
        depth, extents = _volume_of(self._layout)
        previews = torch.stack([self._previews.pop(number) for number in range(len(self._previews))])
        shadings = [estimate_shading(volume, extents) for volume in previews.split(depth)]
        for number in self._slices:
            plane = self._fetched(self._planes.popleft())
            gain = shadings[number // depth].gain(number % depth, self._layout.image_shape)
            gain = gain.float().to(plane.image.device)
            yield replace(plane, arrays={name: array * gain for name, array in plane.arrays.items()})


def assembly_for(settings: Settings, layout: Layout, most_bytes: float = float("inf")) -> Assembly:
    return _CorrectingAssembly(layout, most_bytes) if settings.intensity_correction else Assembly(most_bytes)


def _volume_of(layout: Layout) -> tuple[int, list[float]]:
    """How many slices share a field, and the lengths of its three sides."""
    is_3d, steps = layout.acquisition.is_3d, layout.steps()
    is_scattered = not is_3d and layout.affine is None and layout.affines is not None  # as in a localiser
    if not is_3d and layout.spacing is None and layout.affine is None:
        steps[0] = _USUAL_SLICE * max(layout.image_shape)
    depth = 1 if is_scattered else layout.stack[-1]
    return depth, (steps * (depth, *layout.image_shape)).tolist()


def _size(images: Images) -> int:
    return sum(array.nbytes for array in images.arrays.values())


def _blended(plane: Images, share: float, other: Images) -> Images:
    """`share` of the other. Magnitudes are blended as such, so that a difference in phase cannot dim them."""
    arrays = {name: array.lerp(other.arrays[name], share) for name, array in plane.arrays.items()}
    arrays["image"] = torch.polar(arrays["reconstruction"], arrays["image"].angle())
    return replace(plane, arrays=arrays, flags=plane.flags | other.flags, alone=plane.alone | other.alone)

"""A scan's planes in order, each tied to its slice. The first one brings the calibrating samples."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from vamp_torch.calibration.centre import USEFUL_SIDE, calibration_shape
from vamp_torch.io.scan import Planes, Scan
from vamp_torch.pipeline.planes import PlaneBatch, Slice

_SAMPLES_PER_READ, _SAMPLES_PER_POOL = 2**21, 2**24
_AMPLE_SIDE = 12  # with such a centre, a frame is better alone than blended with others
_AMPLE_SHOTS = 96
_UNLIKE_FRAMES = ("contrast", "set")  # axes along which phase and contrast change most


def read_planes(
    scan: Scan, maps: np.ndarray | None = None, first: int = 0, *, needs_maps: bool = False
) -> Iterator[PlaneBatch]:
    """The planes from `first` on, one by one, with only a few in memory.

    `maps` is (1 or slices or planes, sets, coils, H, W).
    """
    count, step = scan.layout.count, _planes_in(_SAMPLES_PER_READ, scan)
    slices: dict[int, Slice] = {}
    pooled: dict[int, np.ndarray] = {}
    for start in range(first, count, step):
        planes = scan.read(start, min(start + step, count))
        for index, number in enumerate(range(start, start + len(planes.kspace))):
            frames = scan.layout.frames_of(number)
            place, reference, along = int(frames.flat[0]), None, None
            if place not in slices:
                slices[place] = Slice(needs_maps or frames.size > 1)
                reference = None if planes.calibration is None else planes.calibration[index]
                shares_maps = frames.size > 1 and scan.coils > 1 and maps is None
                if scan.matrix:
                    reference, along = _pool_shots(scan, place) if shares_maps else (None, None)
                elif shares_maps and _centre(_calibrating(planes, index)[1]) < _AMPLE_SIDE:
                    pooled = pooled if place in pooled else _pool_frames(scan, place)
                    reference = pooled.pop(place)
            yield PlaneBatch(
                scan.layout.image_shape,
                (slices.pop(place) if number == frames.flat[-1] else slices[place],),
                torch.tensor(planes.kspace[index : index + 1]),
                torch.tensor(planes.mask[index : index + 1]),
                reference=_one(reference),
                maps=_one(None if maps is None else maps[number % len(maps)]),
                noise_covariance=_one(scan.noise_covariance),
                probabilities=_one(scan.probabilities),
                matrix=scan.matrix,
                trajectory=_one(None if planes.trajectory is None else planes.trajectory[index]),
                reference_trajectory=_one(along),
            )


class _Pool:
    """The first of a slice's frames to have an ample centre, or else the mean of as many as fill one."""

    def __init__(self) -> None:
        self.total, self.counts = np.zeros((), np.complex64), np.zeros((), np.float32)
        self.best, self.side, self.done = self.total, -1, False

    def add(self, kspace: np.ndarray, measured: np.ndarray) -> None:
        if self.done:
            return
        self.total, self.counts = self.total + kspace, self.counts + measured
        alone, together = _centre(measured), _centre(self.counts > 0)
        if alone >= min(_AMPLE_SIDE, self.side + 1):
            self.best, self.side = kspace, alone
        if alone < _AMPLE_SIDE and together > self.side:
            self.best, self.side = self.total / np.maximum(self.counts, 1), together
        self.done = alone >= _AMPLE_SIDE or together >= USEFUL_SIDE


def _pool_frames(scan: Scan, first: int) -> dict[int, np.ndarray]:
    """References for the slices from `first` on, as many as suit the memory. Each frame is read once."""
    depth = scan.layout.stack[-1]
    places = range(first, first + min(_planes_in(_SAMPLES_PER_POOL, scan), depth - first % depth))
    pools = [_Pool() for _ in places]
    for start in _frames_by_contrast(scan, first).ravel().tolist():
        planes = scan.read(start, start + len(places))
        for index, pool in enumerate(pools):
            pool.add(*_calibrating(planes, index))
        if all(pool.done for pool in pools):
            break
    return {place: pool.best for place, pool in zip(places, pools, strict=True)}


def _pool_shots(scan: Scan, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples and points of as many frames of one contrast as give an ample centre."""
    frames = _frames_by_contrast(scan, first)[0, : -(-_AMPLE_SHOTS // scan.grid[0])]
    planes = [scan.read(start, start + 1) for start in frames.tolist()]
    points = [each.trajectory[0] for each in planes if each.trajectory is not None]
    return np.concatenate([each.kspace[0] for each in planes], 1), np.concatenate(points)


def _frames_by_contrast(scan: Scan, plane: int) -> np.ndarray:
    """(contrasts, frames): the numbers of the planes that show the same slice."""
    frames = scan.layout.frames_of(plane)
    unlike = [axis for axis, name in enumerate(scan.layout.stack_axes) if name.startswith(_UNLIKE_FRAMES)]
    contrasts = math.prod(frames.shape[axis] for axis in unlike)
    return np.moveaxis(frames, unlike, range(len(unlike))).reshape(contrasts, -1)


def _calibrating(planes: Planes, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that a plane offers for calibration, and their mask."""
    kspace = (planes.kspace if planes.calibration is None else planes.calibration)[index]
    return kspace, kspace.any(axis=0)


def _centre(measured: np.ndarray) -> int:
    return int(calibration_shape(torch.from_numpy(measured)[None]).min())


def _planes_in(samples: int, scan: Scan) -> int:
    return max(1, samples // (scan.coils * scan.grid[0] * scan.grid[1]))


def _one(array: np.ndarray | None) -> Tensor | None:
    return None if array is None else torch.from_numpy(np.array(array[None]))

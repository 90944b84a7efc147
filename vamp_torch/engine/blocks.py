"""A scan as blocks: each slice with all its frames, or with a window of them where there are many."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vamp_torch.calibration.centre import in_full_blocks
from vamp_torch.io.scan import Planes, ScanReader
from vamp_torch.sampling.block import Block, Slice

_SAMPLES_PER_READ, _SAMPLES_PER_BLOCK = 2**21, 2**26
_FEWEST_FRAMES, _MOST_FRAMES = 8, 40  # of a window
_OVERLAP = 1 / 8  # of a window
_REFERENCE_RUNS = 4

Maps = np.ndarray | Tensor | None
"""(1 or slices or planes, sets, coils, H, W)."""


class Place(NamedTuple):
    """Where a block's frames belong in the output."""

    planes: list[int]
    shares: list[float]  # of each plane's image. The next or the last window gives the rest


def read_blocks(
    scan: ScanReader, maps: Maps = None, *, joint: bool, needs_maps: bool = True, only: slice = slice(None)
) -> Iterator[tuple[Place, Block]]:
    """Batches of one block, with only a few in memory. `only` picks among the slices.

    Unless `joint`, a block is one frame. A slice's first block brings the frames to calibrate on. Without
    `needs_maps`, a fully sampled slice is spared its maps, and only its magnitudes are to be used.
    """
    series, plane_size = scan.layout.series()[only], scan.coils * math.prod(scan.grid)
    count, is_volume = series.shape[1], bool(scan.layout.acquisition.is_3d)
    # The length depends on the scan alone, so that the image does not depend on the machine.
    longest = min(_MOST_FRAMES, max(_FEWEST_FRAMES, _SAMPLES_PER_BLOCK // plane_size))
    windows, slices = list(_windows(count, longest if joint else 1)), dict[int, Slice]()
    calibrates = scan.matrix is not None or scan.coils > 1
    for index, (frames, shares) in enumerate(windows):
        step = max(1, _SAMPLES_PER_READ // (plane_size * len(shares)))
        for start in range(0, len(series), step):
            read = _read(scan, series[start : start + step, frames])
            for row in range(start, min(start + step, len(series))):
                numbers = series[row, frames].tolist()
                planes, reference = [read[number] for number in numbers], None
                if index == 0:
                    slices[row] = Slice(needs_maps or count > 1 or is_volume)
                    if calibrates and len(windows) > 1:
                        reference = _reference(scan, series[row], longest, needs_centre=maps is None)
                    elif planes[0].calibration is not None:
                        reference = planes
                its_slice = slices[row] if index + 1 < len(windows) else slices.pop(row)
                yield (
                    Place(numbers, shares),
                    _block(scan, its_slice, planes, reference, _maps_of(maps, numbers)),
                )


def _windows(count: int, longest: int) -> Iterator[tuple[slice, list[float]]]:
    """Frames, and their shares. Windows of about one length fade into each other."""
    overlap = int(longest * _OVERLAP) if count > longest else 0
    starts = (
        np.linspace(0, count - overlap, -(-(count - overlap) // (longest - overlap)) + 1).round().astype(int)
    )
    rising = [(step + 1) / (overlap + 1) for step in range(overlap)]
    for start, stop in zip(starts[:-1].tolist(), (starts[1:] + overlap).tolist(), strict=True):
        first, last = rising * (start > 0), rising[::-1] * (stop < count)
        yield slice(start, stop), [*first, *[1.0] * (stop - start - len(first) - len(last)), *last]


def _reference(scan: ScanReader, numbers: np.ndarray, most: int, *, needs_centre: bool) -> list[Planes]:
    """A slice's frames to calibrate on. If they have no centre together, a skipped frame may hold it."""
    chosen = numbers[_reference_frames(len(numbers), most)]
    frames = list(_read(scan, chosen).values())
    if needs_centre and scan.matrix is None and not _have_centre(frames):
        for number in np.setdiff1d(numbers, chosen):
            if _have_centre(other := list(_read(scan, np.array([number])).values())):
                return other
    return frames


def _have_centre(frames: list[Planes]) -> bool:
    measured = np.logical_or.reduce([_calibrating(each).any(0) for each in frames])
    return bool(in_full_blocks(torch.from_numpy(measured)[None]).any())


def _calibrating(plane: Planes) -> np.ndarray:
    return plane.kspace if plane.calibration is None else plane.calibration


def _reference_frames(count: int, most: int) -> np.ndarray:
    """All, or runs from all along the series. A run is long enough to complete interleaved lines."""
    if count <= most:
        return np.arange(count)
    runs = min(_REFERENCE_RUNS, most // _FEWEST_FRAMES)
    return (np.linspace(0, count - most // runs, runs).astype(int)[:, None] + np.arange(most // runs)).ravel()


def _read(scan: ScanReader, numbers: np.ndarray) -> dict[int, Planes]:
    """Single planes, in the order of `numbers`. Consecutive ones are read at once."""
    found, ordered = {}, np.unique(numbers)
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
        parts = vars(scan.read(int(run[0]), int(run[-1]) + 1)).values()
        for index, number in enumerate(run.tolist()):
            found[number] = Planes(*(None if part is None else part[index] for part in parts))  # type: ignore[arg-type]
    return {number: found[number] for number in numbers.ravel().tolist()}


def _maps_of(maps: Maps, numbers: list[int]) -> Tensor | None:
    if maps is None:
        return None
    return _stacked([maps[index] for index in dict.fromkeys(number % len(maps) for number in numbers)])


def _block(
    scan: ScanReader,
    its_slice: Slice,
    planes: list[Planes],
    reference: list[Planes] | None,
    maps: Tensor | None,
) -> Block:
    samples = [_calibrating(each) for each in reference or ()]
    if scan.matrix is None and all(np.array_equal(each, samples[0]) for each in samples[1:]):
        samples = samples[:1]  # one calibration scan for all frames
    covariance, probabilities = (_stacked([each]) for each in (scan.noise_covariance, scan.probabilities))
    kspace, mask = _stacked([each.kspace for each in planes]), _stacked([each.mask for each in planes])
    assert kspace is not None and mask is not None
    return Block(
        scan.layout.image_shape,
        (its_slice,),
        kspace,
        mask,
        reference=_stacked(samples),
        maps=maps,
        noise_covariance=None if covariance is None else covariance[0],
        probabilities=None if probabilities is None else probabilities[0],
        matrix=scan.matrix,
        trajectory=_stacked([each.trajectory for each in planes]),
        reference_trajectory=_stacked([each.trajectory for each in reference or ()]),
    )


def _stacked(arrays: Sequence[Any]) -> Tensor | None:
    """A batch of one, from arrays or from tensors on any device."""
    if not arrays or arrays[0] is None:
        return None
    return (
        torch.stack(list(arrays)) if isinstance(arrays[0], Tensor) else torch.from_numpy(np.stack(arrays))
    )[None]

"""A scan as blocks: each slice with all its frames, or with a window of them where there are many."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vamp_torch.calibration.centre import in_full_blocks
from vamp_torch.io.scan import ScanReader
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import centre_crop, to_image
from vamp_torch.sampling.block import Block, Place
from vamp_torch.scan.tensors import AnyArray, to_tensor

_SAMPLES_PER_READ, _SAMPLES_PER_BLOCK = 2**21, 2**26
_FEWEST_FRAMES, _MOST_FRAMES = 8, 40  # of a window
_OVERLAP = 1 / 8  # of a window
_REFERENCE_RUNS, _EXTRA_FRAMES = 4, 2  # the second for each run
_PREVIEW_SIDE = 24

Maps = AnyArray | None
"""(1 or slices or planes, sets, coils, H, W)."""


class _Plane(NamedTuple):
    kspace: Tensor
    mask: Tensor
    reference: Tensor | None
    trajectory: Tensor | None

    @property
    def calibrating(self) -> Tensor:
        return self.kspace if self.reference is None else self.reference.to(self.kspace.device)


def window_length(scan: ScanReader) -> int:
    """The most frames in a block. It depends on the scan alone, so that no image depends on the machine."""
    return min(_MOST_FRAMES, max(_FEWEST_FRAMES, _SAMPLES_PER_BLOCK // (scan.coils * math.prod(scan.grid))))


def read_blocks(
    scan: ScanReader,
    maps: Maps = None,
    *,
    frames: int,
    slices: Sequence[int] | None = None,
    to_calibrate: bool = True,
) -> Iterator[Block]:
    """Batches of one block of up to so many `frames`, with only a few in memory.

    The first windows of all `slices` come first. If they are `to_calibrate`, those bring the frames for that.
    """
    series, plane_size = scan.layout.series(), scan.coils * math.prod(scan.grid)
    rows = list(range(len(series)) if slices is None else slices)
    windows = list(_windows(series.shape[1], frames))
    to_calibrate = to_calibrate and (scan.matrix is not None or scan.coils > 1)
    for index, (window, shares) in enumerate(windows):
        step = max(1, _SAMPLES_PER_READ // (plane_size * len(shares)))
        for start in range(0, len(rows), step):
            read = _read(scan, series[rows[start : start + step], window])
            for row in rows[start : start + step]:
                place = Place(row, series[row, window].tolist(), shares)
                planes, reference = [read[number] for number in place.planes], []
                if index == 0 and to_calibrate and len(windows) > 1:
                    reference = _reference(scan, series[row], needs_centre=maps is None)
                elif index == 0 and to_calibrate and planes[0].reference is not None:
                    reference = planes
                yield _block(scan, place, planes, reference, maps)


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


def _reference(scan: ScanReader, numbers: np.ndarray, *, needs_centre: bool) -> list[_Plane]:
    """A slice's frames to calibrate on. If they have no centre together, a skipped frame may hold it."""
    chosen = numbers[_reference_frames(scan, numbers)]
    frames = list(_read(scan, chosen).values())
    if needs_centre and scan.matrix is None and not _have_centre(frames):
        for number in np.setdiff1d(numbers, chosen):
            if _have_centre(other := list(_read(scan, np.array([number])).values())):
                return other
    return frames


def _have_centre(frames: list[_Plane]) -> bool:
    measured = torch.stack([each.calibrating.any(0) for each in frames]).any(0)
    return bool(in_full_blocks(measured[None]).any())


def _reference_frames(scan: ScanReader, numbers: np.ndarray) -> np.ndarray:
    """All, or runs from all along the series and the frames that show most beyond those.

    A run is long enough to complete interleaved lines.
    """
    count, most = len(numbers), window_length(scan)
    if count <= most:
        return np.arange(count)
    runs = min(_REFERENCE_RUNS, most // _FEWEST_FRAMES)
    starts = np.linspace(0, count - _FEWEST_FRAMES, runs).astype(int)
    chosen = set((starts[:, None] + np.arange(_FEWEST_FRAMES)).ravel().tolist())
    previews = torch.stack([_preview(_read(scan, numbers[at : at + 1]).popitem()[1]) for at in range(count)])
    for _ in range(runs * _EXTRA_FRAMES):
        unseen = (previews - previews[sorted(chosen)].amax(0)).clamp(min=0)
        chosen.add(int(unseen.square().sum((1, 2)).argmax()))
    return np.array(sorted(chosen))


def _preview(plane: _Plane) -> Tensor:
    """Magnitudes of low resolution, zero-filled, in double precision since the units may be any."""
    samples = plane.calibrating.detach()
    if plane.trajectory is None:
        sides = min(samples.shape[1], _PREVIEW_SIDE), min(samples.shape[2], _PREVIEW_SIDE)
        return to_image(centre_crop(samples, sides).to(torch.complex128)).norm(dim=0)
    inside = plane.mask & (plane.trajectory.abs().amax(-1) < _PREVIEW_SIDE / 2)
    operator = NonCartesian(plane.trajectory, (_PREVIEW_SIDE,) * 2, mask=inside).with_density_weights()
    gridded = operator.grid(samples[None] * operator.weights.sqrt())
    return gridded[0].to(torch.complex128).norm(dim=0)


def _read(scan: ScanReader, numbers: np.ndarray) -> dict[int, _Plane]:
    """Single planes, in the order of `numbers`. Consecutive ones are read at once."""
    found, ordered = {}, np.unique(numbers)
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
        arrays = vars(scan.read(int(run[0]), int(run[-1]) + 1)).values()
        parts = [None if each is None else to_tensor(each) for each in arrays]
        for index, number in enumerate(run.tolist()):
            found[number] = _Plane(*(None if part is None else part[index] for part in parts))  # type: ignore[arg-type]
    return {number: found[number] for number in numbers.ravel().tolist()}


def _block(
    scan: ScanReader, place: Place, planes: list[_Plane], reference: list[_Plane], maps: Maps
) -> Block:
    samples = [each.calibrating for each in reference]
    if scan.matrix is None and all(torch.equal(each, samples[0]) for each in samples[1:]):
        samples = samples[:1]  # one calibration scan for all frames
    given = (
        [] if maps is None else [maps[at] for at in dict.fromkeys(each % len(maps) for each in place.planes)]
    )
    kspace, mask = _stacked([each.kspace for each in planes]), _stacked([each.mask for each in planes])
    assert kspace is not None and mask is not None
    covariance, probabilities = (
        None if each is None else to_tensor(each)[None]
        for each in (scan.noise_covariance, scan.probabilities)
    )
    return Block(
        scan.layout.image_shape,
        (place,),
        kspace,
        mask,
        reference=_stacked(samples),
        maps=_stacked(given),
        noise_covariance=covariance,
        probabilities=probabilities,
        matrix=scan.matrix,
        trajectory=_stacked([each.trajectory for each in planes]),
        reference_trajectory=_stacked([each.trajectory for each in reference]),
    )


def _stacked(frames: Sequence[AnyArray | None]) -> Tensor | None:
    """A batch of one. A single frame is not copied."""
    if not frames or frames[0] is None:
        return None
    tensors = [to_tensor(each) for each in frames]
    return (tensors[0][None] if len(tensors) == 1 else torch.stack(tensors))[None]

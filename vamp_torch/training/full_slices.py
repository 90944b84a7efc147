"""Fully sampled slices of raw scans, and what `recon` would make of them if they had been undersampled."""

import functools
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
import xxhash
from filelock import FileLock
from torch import Tensor

from vamp_torch.api.calibration import Calibration, calibrate
from vamp_torch.atomic import atomic_path, write_errors
from vamp_torch.calibration.alignment import Alignment
from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.calibration.oversampling import crop_reference
from vamp_torch.errors import InputError
from vamp_torch.io.guards import blaming
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.truths import has_lines_in_rows
from vamp_torch.jobs.undersampling import simulate_measured, undersampled, unpadded_region
from vamp_torch.operators.fft import crop_image, to_image
from vamp_torch.sampling.block import SliceCalibration
from vamp_torch.sampling.masks import is_fully_sampled
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.scan.tensors import finite_samples, to_tensor
from vamp_torch.simulation.patterns import CartesianPattern, Undersampling
from vamp_torch.training.slices import NO_ROOM

_MOST_FRAMES = 10  # in one example, whose gradients must fit in memory
_OPEN_FILES = 16


class Sampling(NamedTuple):
    """`simulate`'s flags of these names."""

    pattern: CartesianPattern | Literal["radial", "spiral"] = "variable-density"
    acceleration: float = 4
    centre_fraction: float | None = None


@dataclass(frozen=True)
class FullSlice:
    kspace: Tensor  # (frames, coils, H, W)
    image_shape: tuple[int, int]
    noise_covariance: np.ndarray | None = None
    has_lines_in_rows: bool = False

    @classmethod
    def of_fastmri(cls, sample: Sequence[Any]) -> Self:
        """From the (kspace, mask, target, attributes, ...) that a `SliceDataset` with no transform gives."""
        is_sample = isinstance(sample, Sequence) and len(sample) == 6 and isinstance(sample[3], dict)
        if not is_sample or not (kspace := to_tensor(sample[0])).is_complex() or kspace.ndim not in (2, 3):
            raise InputError(
                "`ScanTraining` learns from fully sampled k-space. Give it a `DenoiserDataModule`, or a "
                "`DataLoader` of fastmri's `SliceDataset`, with no transform and the module's `collate`."
            )
        crop = sample[3].get("recon_size", kspace.shape[-2:]) if sample[2] is None else sample[2].shape
        rows, columns = (min(int(side), most) for side, most in zip(crop, kspace.shape[-2:], strict=False))
        found = cls(
            finite_samples(kspace, torch.tensor(True)).view(1, -1, *kspace.shape[-2:]), (rows, columns)
        )
        if found.kspace.any() and not found.is_full:
            raise InputError(
                f"{sample[4]} is undersampled, so it holds no true image. Use fully sampled scans."
            )
        return found

    @property
    def is_full(self) -> bool:
        """A few stray zeros are samples too."""
        region = unpadded_region(self.kspace)
        return bool(
            is_fully_sampled(region[None])
            & (self.kspace.any(1).sum() > 0.9 * len(self.kspace) * region.sum())
        )

    def truth(self) -> Tensor:
        """(frames, h, w): one coil's complex image, or the root sum of squares of several."""
        views = crop_image(to_image(self.kspace), self.image_shape)
        peak = views.abs().max()  # so that no units overflow
        return views[:, 0] if views.shape[1] == 1 else peak * torch.linalg.vector_norm(views / peak, dim=1)

    def undersampled(self, sampling: Sampling, seed: int) -> Scan:
        is_series, (pattern, rate, fraction) = len(self.kspace) > 1, sampling
        if pattern == "radial" or pattern == "spiral":
            in_view = crop_reference(self.kspace, self.image_shape)
            made = simulate_measured(in_view, **sampling._asdict(), series=is_series)
            reader = trusted_reader(made.kspace, None, made.trajectory, self.image_shape, is_series=is_series)
            return self._scan(reader)
        region = unpadded_region(self.kspace)
        full = self._scan(trusted_reader(self.kspace, region, is_series=is_series))
        drawn = Undersampling(pattern, rate, fraction, seed)
        return undersampled(full, region, drawn, along_rows=self.has_lines_in_rows)[0]

    def _scan(self, reader: ScanReader) -> Scan:
        layout = replace(reader.layout, image_shape=self.image_shape)
        reader = replace(reader, layout=layout, noise_covariance=self.noise_covariance)
        return Scan.of_reader(reader, self.kspace.device)


class Calibrations:
    """Each slice is calibrated when it is first used. The result waits on disk, for any worker."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp())
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def of(self, full: FullSlice, scan: Scan) -> Calibration:
        """`scan` is `full` undersampled. Every draw of one pattern has the same centre."""
        path = self._folder / xxhash.xxh3_128_hexdigest(full.kspace.contiguous().numpy().data)
        with write_errors(path, NO_ROOM), FileLock(path.with_suffix(".lock")):
            if path.exists():
                with torch.serialization.safe_globals([Calibration, SliceCalibration, CoilModel, Alignment]):
                    return torch.load(path, weights_only=True)
            calibration = calibrate(scan, device="cpu")
            with atomic_path(path) as staged, staged.open("wb") as file:
                torch.save(calibration, file)
        return calibration


class SlicesInFiles:
    """Of fully sampled scans, which stay on disk. A long series counts as several."""

    def __init__(self, reading: InputOptions) -> None:
        self._reading, self.files, self._planes = reading, list[Path](), list[list[int]]()

    def add(self, path: Path, scan: ScanReader) -> None:
        for planes in scan.layout.series():
            for run in np.array_split(planes, -(-len(planes) // _MOST_FRAMES)):
                self.files.append(path)
                self._planes.append(run.tolist())

    def __getitem__(self, index: int) -> FullSlice | None:
        """None for a slice that is empty or undersampled."""
        with blaming(self.files[index]):
            scan = _opened(self._reading, self.files[index], self.files[index].stat().st_mtime_ns)
            return full_slice(scan, self._planes[index])


def full_slice(scan: ScanReader, planes: Sequence[int]) -> FullSlice | None:
    if scan.matrix is not None:
        return None
    kspace = torch.cat([to_tensor(scan.read(plane, plane + 1).kspace) for plane in planes])
    found = FullSlice(kspace, scan.layout.image_shape, scan.noise_covariance, has_lines_in_rows(scan))
    return found if found.is_full else None


@functools.lru_cache(maxsize=_OPEN_FILES)
def _opened(reading: InputOptions, path: Path, _stamp: int) -> ScanReader:
    return reading.open(path)[0]

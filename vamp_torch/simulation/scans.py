"""Undersampled, noisy scans of known images."""

import io
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.atomic import atomic_path
from vamp_torch.errors import InputError, require
from vamp_torch.operators import MultiCoil, NonCartesian, Series, SingleCoil
from vamp_torch.operators.fft import centre_crop, crop_image, to_image, to_kspace
from vamp_torch.simulation.patterns import CartesianPattern, Undersampling
from vamp_torch.simulation.synthesis import add_noise, add_weighted_noise, coil_maps, random_phase
from vamp_torch.simulation.trajectories import turned_by_frame, usual_trajectory

FORMAT_VERSION, SERIES_VERSION = 1, 2  # the second has frames in place of slices, and names its axes
MEASURED_VERSION = 3  # either of those, with a real image and the variance of the added noise alone
_MOST_COILS = 128
_MOST_SAMPLES = 2**27  # a simulation is held in memory, several times over


@dataclass(frozen=True)
class SimulatedScan:
    kspace: Tensor  # (slices, H, W), or (slices, coils, H, W)
    mask: Tensor | None  # (W,) or (H, W). A series has (frames, 1, H or 1, W)
    image: Tensor  # (slices, H, W), complex unless the coils are measured
    noise_variance: Tensor
    probabilities: Tensor | None = None
    trajectory: Tensor | None = None  # in place of a mask; k-space is then (slices, coils, shots, samples)
    is_series: bool = False  # k-space is (frames, coils, H, W), and a trajectory has the frames too
    has_measured_coils: bool = False

    def save(self, path: Path) -> None:
        with atomic_path(path) as staged:
            staged.write_bytes(self.as_hdf5())

    def as_hdf5(self, **attributes: str) -> bytes:
        """As a fastMRI file, with the truth beside the samples."""
        target = (
            "reconstruction_esc"
            if self.kspace.ndim == 3 or self.kspace.shape[1] == 1
            else "reconstruction_rss"
        )
        # Built in memory, because the HDF5 library does not survive a full disk.
        with h5py.File(buffer := io.BytesIO(), "w") as file:
            file.attrs.update(attributes)
            version = SERIES_VERSION if self.is_series else FORMAT_VERSION
            file.attrs["format_version"] = MEASURED_VERSION if self.has_measured_coils else version
            if self.is_series:
                file.attrs["axes"] = "tchw"
            if self.trajectory is not None:
                file.attrs["matrix"] = tuple(self.image.shape[1:])
            for name, tensor in {**vars(self), target: self.image.abs()}.items():
                if isinstance(tensor, Tensor):
                    file[name] = tensor.numpy()
        return buffer.getvalue()


def simulate(
    images: Tensor,
    *,
    acceleration: float = 4,
    pattern: CartesianPattern | Literal["radial", "spiral"] = "variable-density",
    centre_fraction: float | None = None,
    snr: float = 40,
    coils: int = 1,
    phase: Literal["keep", "none", "random"] = "keep",
    along_rows: bool = False,
    seed: int = 0,
    series: bool = False,
) -> SimulatedScan:
    """Sample (slices, H, W) images through one mask or trajectory, with noise `snr` dB below the samples.

    The images of a `series` are frames. They share a phase and a noise level, but not their samples.
    """
    require(1 <= coils <= _MOST_COILS, "The number of coils", coils, f"1 to {_MOST_COILS}")
    check_snr(snr)
    check_samples(coils * images.numel())
    rng, shape = np.random.default_rng(seed), (images.shape[1], images.shape[2])
    if phase == "random":
        stills = images.abs().mean(0, keepdim=True) if series else images.abs()
        angles = [random_phase(rng, still, 1) + rng.uniform(0, 2 * np.pi) for still in stills]
        images = torch.polar(images.abs(), torch.stack(angles))
    images = (images.abs() if phase == "none" else images).to(torch.complex64)
    if pattern == "radial" or pattern == "spiral":
        points = trajectory_for(images, pattern, acceleration, centre_fraction, series=series)
        return _along_trajectory(rng, images, points, coils, snr)
    draw = partial(Undersampling(pattern, acceleration, centre_fraction, seed).draw, along_rows=along_rows)
    if series:
        masks = torch.stack([draw(shape, frame)[0].reshape(-1, shape[1]) for frame in range(len(images))])
        operator = Series(MultiCoil(masks, _maps(rng, coils, shape)), len(images))
        clean = operator(images[None])
        kspace, variance = add_noise(rng, clean, operator.measured(clean), snr)
        return SimulatedScan(kspace[0], masks[:, None], images, variance.expand(len(images)), is_series=True)
    mask, probabilities = draw(shape)
    scanner = SingleCoil(mask) if coils == 1 else MultiCoil(mask, coil_maps(rng, coils, shape))
    clean = scanner(images)
    kspace, variance = add_noise(rng, clean, scanner.measured(clean), snr)
    return SimulatedScan(kspace, mask, images, variance, probabilities)


def trajectory_for(
    images: Tensor,
    pattern: Literal["radial", "spiral"],
    acceleration: float,
    centre_fraction: float | None,
    *,
    series: bool,
) -> Tensor:
    """It has an axis of frames for a series."""
    require(centre_fraction is None, "The centre fraction", centre_fraction, f"none for {pattern} scans")
    shape = (images.shape[1], images.shape[2])
    points = usual_trajectory(pattern, shape, acceleration)
    return turned_by_frame(points, shape, len(images), pattern) if series else points


def _maps(rng: Generator, coils: int, shape: tuple[int, int]) -> Tensor:
    return coil_maps(rng, coils, shape) if coils > 1 else torch.ones(1, *shape) + 0j


def _along_trajectory(
    rng: Generator, images: Tensor, points: Tensor, coils: int, snr: float
) -> SimulatedScan:
    """`points` has an axis of frames for a series."""
    shape, is_series = (images.shape[1], images.shape[2]), points.ndim == 4
    check_samples(len(images) * coils * points.shape[-3] * points.shape[-2])
    operator = NonCartesian(points, shape, _maps(rng, coils, shape))
    clean = operator(images) if is_series else torch.cat([operator(image[None]) for image in images])
    return noisy_shots(rng, clean, operator, points, images, snr)


def noisy_shots(
    rng: Generator, clean: Tensor, operator: NonCartesian, points: Tensor, images: Tensor, snr: float
) -> SimulatedScan:
    """The scan of `clean` samples, (slices or frames, coils, shots, samples)."""
    weights = operator.with_density_weights().weights
    if points.ndim == 3:
        kspace, variance = add_weighted_noise(rng, clean, weights, snr)
        return SimulatedScan(kspace, None, images, variance, trajectory=points)
    kspace, variance = add_weighted_noise(rng, clean.flatten(0, 1)[None], weights[:1], snr)
    return SimulatedScan(
        kspace.view_as(clean), None, images, variance.expand(len(images)), trajectory=points, is_series=True
    )


def is_simulated(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "format_version" in file.attrs and {"kspace", "image", "noise_variance"} <= set(file)


def gather_slices(volumes: Iterable[np.ndarray], *, size: int | None, middle_only: bool) -> Tensor:
    """One stack of the volumes' slices, or of their middle ones."""
    stacks = []
    for volume in volumes:
        slices = torch.tensor(volume[len(volume) // 2][None] if middle_only else volume)
        stacks.append(slices if size is None else square_at_resolution(slices, size))
        check_samples(sum(stack.numel() for stack in stacks))
        if stacks[-1].shape[1:] != stacks[0].shape[1:]:
            raise InputError("The images differ in size. Give --size, or simulate them one by one.")
    if not stacks:
        raise InputError("None of the inputs holds images. Check the path.")
    return torch.cat(stacks)


def square_at_resolution(images: Tensor, size: int) -> Tensor:
    """The central square, brought down to `size` pixels a side by cropping its k-space."""
    side = min(images.shape[-2:])
    require(1 <= size <= side, "The size", size, f"at most the images' shorter side, {side}")
    small = to_image(centre_crop(to_kspace(crop_image(images, (side, side))), (size, size))) * (size / side)
    return small if images.is_complex() else small.abs()


def check_snr(snr: float) -> None:
    require(not math.isnan(snr) and snr > -100, "The SNR", snr, "a number of dB, or inf")


def check_samples(samples: int) -> None:
    if samples > _MOST_SAMPLES:
        raise InputError(
            f"The scan would have over {_MOST_SAMPLES:,} samples. Use --middle-slice, --size or fewer images."
        )

"""Undersampled, noisy scans of known images."""

import io
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.atomic import atomic_path
from vamp_torch.errors import InputError, require
from vamp_torch.operators import MultiCoil, NonCartesian, SingleCoil, line_mask, point_mask
from vamp_torch.operators.fft import centre_crop, crop_image, to_image, to_kspace
from vamp_torch.operators.masks import LinePattern
from vamp_torch.simulation.synthesis import add_noise, add_weighted_noise, coil_maps, random_phase
from vamp_torch.simulation.trajectories import usual_trajectory

FORMAT_VERSION = 1
_MOST_COILS = 128
_MOST_SAMPLES = 2**27  # a simulation is held in memory, several times over


@dataclass(frozen=True)
class SimulatedScan:
    kspace: Tensor  # (slices, H, W), or (slices, coils, H, W)
    mask: Tensor | None  # (W,) or (H, W)
    image: Tensor  # (slices, H, W), complex
    noise_variance: Tensor
    probabilities: Tensor | None = None
    trajectory: Tensor | None = None  # in place of a mask; k-space is then (slices, coils, shots, samples)

    def save(self, path: Path) -> None:
        """As a fastMRI file, with the truth beside the samples."""
        target = (
            "reconstruction_esc"
            if self.kspace.ndim == 3 or self.kspace.shape[1] == 1
            else "reconstruction_rss"
        )
        # Built in memory, because the HDF5 library does not survive a full disk.
        with h5py.File(buffer := io.BytesIO(), "w") as file:
            file.attrs["format_version"] = FORMAT_VERSION
            if self.trajectory is not None:
                file.attrs["matrix"] = tuple(self.image.shape[1:])
            for name, tensor in {**vars(self), target: self.image.abs()}.items():
                if tensor is not None:
                    file[name] = tensor.numpy()
        with atomic_path(path) as staged:
            staged.write_bytes(buffer.getbuffer())


def simulate(
    images: Tensor,
    *,
    acceleration: float = 4,
    pattern: LinePattern | Literal["points", "radial", "spiral"] = "variable-density",
    centre_fraction: float | None = None,
    snr: float = 40,
    coils: int = 1,
    phase: Literal["keep", "none", "random"] = "keep",
    along_rows: bool = False,
    seed: int = 0,
) -> SimulatedScan:
    """Sample (slices, H, W) images through one mask or trajectory, with noise `snr` dB below the samples."""
    require(1 <= coils <= _MOST_COILS, "The number of coils", coils, f"1 to {_MOST_COILS}")
    require(not math.isnan(snr) and snr > -100, "The SNR", snr, "a number of dB, or inf")
    _check_size(coils * images.numel())
    rng, shape = np.random.default_rng(seed), (images.shape[1], images.shape[2])
    if phase == "random":
        angles = [random_phase(rng, image.abs(), 1) + rng.uniform(0, 2 * np.pi) for image in images]
        images = torch.polar(images.abs(), torch.stack(angles))
    images = (images.abs() if phase == "none" else images).to(torch.complex64)
    if pattern in ("radial", "spiral"):
        require(centre_fraction is None, "The centre fraction", centre_fraction, f"none for {pattern} scans")
        return _along_trajectory(rng, images, usual_trajectory(pattern, shape, acceleration), coils, snr)
    probabilities = None
    if pattern == "points":
        mask, probabilities = point_mask(shape, acceleration, centre_fraction=centre_fraction, seed=seed)
    else:
        lines = shape[0] if along_rows else shape[1]
        mask = line_mask(lines, acceleration, pattern=pattern, centre_fraction=centre_fraction, seed=seed)
        mask = mask[:, None].expand(shape) if along_rows else mask
    operator = SingleCoil(mask) if coils == 1 else MultiCoil(mask, coil_maps(rng, coils, shape))
    clean = operator(images)
    kspace, variance = add_noise(rng, clean, operator.measured(clean), snr)
    return SimulatedScan(kspace, mask, images, variance, probabilities)


def _along_trajectory(
    rng: Generator, images: Tensor, points: Tensor, coils: int, snr: float
) -> SimulatedScan:
    shape = (images.shape[1], images.shape[2])
    _check_size(len(images) * coils * points[..., 0].numel())
    operator = NonCartesian(
        points, shape, coil_maps(rng, coils, shape) if coils > 1 else torch.ones(1, *shape) + 0j
    )
    clean = torch.cat([operator(image[None]) for image in images])
    kspace, variance = add_weighted_noise(rng, clean, operator.with_density_weights().weights, snr)
    return SimulatedScan(kspace, None, images, variance, trajectory=points)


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
        _check_size(sum(stack.numel() for stack in stacks))
        if stacks[-1].shape[1:] != stacks[0].shape[1:]:
            raise InputError("The images differ in size. Give --size, or simulate them one by one.")
    if not stacks:
        raise InputError("No file holds images. Check the path.")
    return torch.cat(stacks)


def square_at_resolution(images: Tensor, size: int) -> Tensor:
    """The central square, brought down to `size` pixels a side by cropping its k-space."""
    side = min(images.shape[-2:])
    require(1 <= size <= side, "The size", size, f"at most the images' shorter side, {side}")
    small = to_image(centre_crop(to_kspace(crop_image(images, (side, side))), (size, size))) * (size / side)
    return small if images.is_complex() else small.abs()


def _check_size(samples: int) -> None:
    if samples > _MOST_SAMPLES:
        raise InputError(
            f"That is over {_MOST_SAMPLES:,} samples. Use --middle-slice, --size or fewer images."
        )

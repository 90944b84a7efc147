"""Batches of patches that look like scanner images: any resolution, contrast, shading and phase."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms.v2 import functional as transforms

from vamp_torch.operators.fft import centre_crop, to_image, to_kspace
from vamp_torch.simulation.synthesis import log_uniform, random_phase, smooth_field
from vamp_torch.simulation.textures import dead_leaves, tissue_phase, with_spots
from vamp_torch.training.slices import SliceStore

# Coil combination and phase correction leave many complex images nearly real.
_FLAT_PHASE_SHARE = 0.4
_NATIVE_SHARE = 0.25  # at about the scanner's own resolution
_LEAVES_SHARE, _SPOTS_SHARE, _PHASE_JUMP_SHARE = 0.08, 0.25, 0.15
_DARKENED_SHARE = 0.35  # magnitudes have a floor of noise, which a true image lacks
_COARSEST_SIDE = 96
_LEAST_MEAN = 0.04
_TRIES = 8


class PatchBatches(Dataset[tuple[Tensor, int]]):
    """Item i is a batch of clean patches of one shape, real or complex, and a seed; both depend only on i."""

    def __init__(
        self,
        slices: SliceStore,
        shapes: Sequence[tuple[int, int]],
        real_share: float,
        batch_size: int,
        seed: int,
    ) -> None:
        self.slices, self.shapes, self.batch_size, self.seed = slices, shapes, batch_size, seed
        self.real_share = real_share

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        rng = np.random.default_rng([self.seed, index])
        shape, real = self.shapes[int(rng.integers(len(self.shapes)))], rng.random() < self.real_share
        patches = torch.stack([self._patch(rng, shape, real) for _ in range(self.batch_size)])
        return patches, int(rng.integers(2**31))

    def _patch(self, rng: Generator, shape: tuple[int, int], real: bool) -> Tensor:
        region = self._region(rng, shape)
        size, zoom = (region.shape[0], region.shape[1]), region.shape[0] / shape[0]
        shading = torch.exp(rng.uniform(0, 0.3) * smooth_field(rng, size, 80 * zoom))
        magnitudes = region.abs() ** log_uniform(rng, 0.7, 1.4) * shading
        if rng.random() < _DARKENED_SHARE:
            floor = log_uniform(rng, 0.005, 0.05)
            magnitudes = magnitudes**3 / (magnitudes.square() + floor**2)
        if rng.random() < _SPOTS_SHARE:
            magnitudes = with_spots(rng, magnitudes, zoom)
        image = magnitudes
        if not real:
            image = with_random_phase(rng, magnitudes, region.angle() if region.is_complex() else 0, zoom)
        # Cropping k-space lowers the resolution as a scanner does, ringing included.
        patch = to_image(centre_crop(to_kspace(image), shape))
        if real:
            patch = patch.abs() if rng.random() < 0.7 else patch.real
        return patch * (rng.uniform(0.5, 1) / patch.abs().max().clamp(min=1e-6))

    def _region(self, rng: Generator, shape: tuple[int, int]) -> Tensor:
        """A random crop that is at least as large as `shape` and, if luck allows, not just background."""
        if rng.random() < _LEAVES_SHARE:
            return dead_leaves(rng, (2 * shape[0], 2 * shape[1]))
        for _ in range(_TRIES):
            image = self.slices[int(rng.integers(len(self.slices)))]
            image = image.T if rng.random() < 0.5 else image
            coarsest = max(1.0, min(image.shape) / _COARSEST_SIDE)
            zoom = (
                rng.uniform(0.95, 1.3)
                if rng.random() < _NATIVE_SHARE
                else coarsest ** rng.triangular(0, 0.8, 1)
            )
            size = [max(side, round(side * zoom * rng.uniform(0.9, 1.1))) for side in shape]
            corner = [
                int(rng.integers(min(0, a - b), max(0, a - b) + 1))
                for a, b in zip(image.shape, size, strict=True)
            ]
            region = transforms.crop(image[None], *corner, *size)[0]
            if region.abs().mean() > _LEAST_MEAN:
                break
        region = transforms.horizontal_flip(region) if rng.random() < 0.5 else region
        return transforms.vertical_flip(region) if rng.random() < 0.5 else region


def with_random_phase(rng: Generator, magnitudes: Tensor, own: Tensor | float, zoom: float) -> Tensor:
    """An (H, W) image with its `own` phase and a random one. `zoom` is the size of a final pixel."""
    flat = rng.random() < _FLAT_PHASE_SHARE
    strength = log_uniform(rng, 0.005, 0.2) if flat else log_uniform(rng, 0.2, 2.5)
    offset = 0 if flat and rng.random() < 0.7 else rng.uniform(0, 2 * np.pi)
    phase = own + offset + random_phase(rng, magnitudes, strength, zoom)
    if rng.random() < _PHASE_JUMP_SHARE:
        phase = phase + min(1, 3 * strength) * tissue_phase(rng, magnitudes)
    return torch.polar(magnitudes, phase)

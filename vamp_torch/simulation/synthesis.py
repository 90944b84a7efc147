"""Random ingredients of simulated scans: smooth fields, phase, coil maps and noise."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import energy, times


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def white_noise(rng: Generator, like: Tensor) -> Tensor:
    """Noise with a deviation of one in each real part."""
    parts = torch.from_numpy(rng.standard_normal((*like.shape, 2), dtype=np.float32)).to(like.device)
    return torch.view_as_complex(parts) if like.is_complex() else parts[..., 0]


def smooth_field(rng: Generator, shape: tuple[int, ...], wavelength: float) -> Tensor:
    """A field of about unit variance that varies over `wavelength` pixels."""
    knots = [2 + int(size / wavelength) for size in shape]
    coarse = torch.from_numpy(rng.standard_normal((1, 1, *knots), dtype=np.float32))
    return functional.interpolate(coarse, shape, mode="bicubic", align_corners=True)[0, 0]


def smooth_complex_fields(rng: Generator, count: int, shape: tuple[int, int], wavelength: float) -> Tensor:
    parts = torch.stack([smooth_field(rng, shape, wavelength) for _ in range(2 * count)])
    return torch.complex(*parts.chunk(2)) / 2**0.5


def random_phase(rng: Generator, magnitudes: Tensor, strength: float, pixel: float = 1) -> Tensor:
    """Phase with a ramp, slow and fast variation and a part that follows the tissue, in radians.

    A `strength` of 1 is a typical gradient echo. `pixel` is the size of a final pixel in these ones.
    """
    shape = (magnitudes.shape[0], magnitudes.shape[1])
    rows, columns = (torch.linspace(-0.5, 0.5, size) * size / pixel * rng.normal(0, 0.02) for size in shape)
    slow = smooth_field(rng, shape, pixel * log_uniform(rng, 30, 120))
    fast = log_uniform(rng, 0.02, 0.4) * smooth_field(rng, shape, pixel * log_uniform(rng, 4, 20))
    tissue = rng.normal(0, 0.5) * magnitudes / magnitudes.max().clamp(min=1e-12)
    return strength * (rows[:, None] + columns + slow + fast + tissue)


def coil_maps(rng: Generator, coils: int, shape: tuple[int, int]) -> Tensor:
    """(coils, H, W) maps of a ring of loops around the image, with a root sum of squares of one."""
    rows, columns = (torch.linspace(-1, 1, size) for size in shape)
    position = columns + 1j * rows[:, None]
    turns = (np.arange(coils) + rng.uniform(-0.2, 0.2, coils)) / coils + rng.uniform()
    centres = torch.from_numpy(rng.uniform(1.5, 1.8, coils) * np.exp(2j * np.pi * turns)).to(position)
    offsets = position - centres[:, None, None]
    phases = offsets.angle() + torch.from_numpy(rng.uniform(0, 2 * np.pi, (coils, 1, 1))).float()
    maps = torch.polar(offsets.abs() ** -rng.uniform(1.5, 2.5), phases)
    return maps / maps.abs().square().sum(0).sqrt()


def irregular_coil_maps(rng: Generator, coils: int, shape: tuple[int, int]) -> Tensor:
    """As `coil_maps`, for arrays that encode less well: uneven, often off the slice, and never ideal loops.

    The longer side spans the array, and the shorter one only a strip of it.
    """
    rows, columns = (
        torch.linspace(-1, 1, size) * size / max(shape) + rng.uniform(-1, 1) * (1 - size / max(shape)) * 0.7
        for size in shape
    )
    turns = rng.uniform() + rng.choice([1, 1, 0.6]) * (np.arange(coils) + rng.normal(0, 0.25, coils)) / coils
    centres = rng.uniform(1.15, 1.9) * rng.uniform(0.9, 1.1, coils) * np.exp(2j * np.pi * turns)
    offsets = columns + 1j * rows[:, None] - torch.from_numpy(centres).to(torch.complex64)[:, None, None]
    heights = torch.from_numpy(rng.uniform(0.3, rng.uniform(0.4, 1.5), (coils, 1, 1))).float()
    gains = (offsets.abs().square() + heights.square()) ** -rng.uniform(0.6, 1.5)
    maps = torch.polar(
        gains,
        rng.uniform(0.3, 1)
        * (offsets * torch.from_numpy(-centres.conj()).to(offsets)[:, None, None]).angle(),
    )
    maps = maps * torch.exp(
        rng.uniform(0.05, 0.3) * smooth_complex_fields(rng, coils, shape, max(shape) / 1.5)
    )
    return maps / maps.abs().square().sum(0).sqrt()


def add_noise(rng: Generator, clean: Tensor, measured: Tensor, snr: float) -> tuple[Tensor, Tensor]:
    """Noisy samples and each item's noise variance, for |A x|^2 / |w|^2 = `snr` in dB."""
    variance = energy(clean) / measured.flatten(1).sum(1) * 10 ** (-snr / 10)
    return clean + times((variance / 2).sqrt(), white_noise(rng, clean)) * measured, variance


def add_weighted_noise(rng: Generator, clean: Tensor, weights: Tensor, snr: float) -> tuple[Tensor, Tensor]:
    """As `add_noise`, for (batch, coils, shots, samples), with both energies weighted by area."""
    variance = (
        energy(clean * weights[:, None].sqrt()) / (clean.shape[1] * weights.sum((1, 2))) * 10 ** (-snr / 10)
    )
    return clean + times((variance / 2).sqrt(), white_noise(rng, clean)), variance

"""Images, sensitivity maps and noise for the examples, so that they need no download."""

import numpy as np
import torch
from matplotlib import cbook
from torch import Tensor


def grid(size: int) -> tuple[Tensor, Tensor]:
    """Each pixel's row and column, from -1 to 1."""
    places = torch.linspace(-1, 1, size)
    return places[:, None], places[None, :]


def head(size: int) -> Tensor:
    """(1, size, size) magnitudes of the head scan among matplotlib's sample data."""
    with cbook.get_sample_data("s1045.ima.gz") as file:
        pixels = np.frombuffer(file.read(), ">u2").reshape(1, 1, 256, 256)
    image = torch.from_numpy(pixels / pixels.max()).float()
    return torch.nn.functional.interpolate(image, size, mode="bilinear", antialias=True)[0]


def ellipses(count: int, size: int) -> Tensor:
    """(count, size, size) magnitudes: a large ellipse that holds a dozen random ones."""
    rows, columns = grid(size)
    images = 0.3 * (torch.hypot(rows / 0.9, columns / 0.75) < 1).repeat(count, 1, 1)
    for row, column, height, width, value in torch.rand(12, 5, count, 1, 1):
        distance = torch.hypot(
            (rows - row + 0.5) / (0.05 + height / 3), (columns - column + 0.5) / (0.05 + width / 4)
        )
        images = torch.where(distance < 1, value, images)
    return images


def sensitivity_maps(coils: int, size: int) -> Tensor:
    """(coils, size, size) maps of a ring of coils, with a root sum of squares of 1."""
    rows, columns = grid(size)
    angles = 2 * torch.pi * torch.arange(coils)[:, None, None] / coils
    maps = torch.exp((1 + 1j) * (rows * angles.sin() + columns * angles.cos()))
    return maps / maps.norm(dim=0)


def with_noise(kspace: Tensor, variance: float = 1e-4) -> Tensor:
    """Adds complex noise to the samples that were measured."""
    return kspace + variance**0.5 * torch.randn_like(kspace) * (kspace != 0)

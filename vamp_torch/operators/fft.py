"""Orthonormal Fourier transforms with the origin at index N // 2 in both domains."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)

_PLANE = (-2, -1)


def to_kspace(image: Tensor, dim: tuple[int, ...] = _PLANE) -> Tensor:
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image, dim), dim=dim, norm="ortho"), dim)


def to_image(kspace: Tensor, dim: tuple[int, ...] = _PLANE) -> Tensor:
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, dim), dim=dim, norm="ortho"), dim)


def shape_within(array: Tensor, side: int) -> tuple[int, int]:
    """The last two sizes, each cut to at most `side`."""
    return min(array.shape[-2], side), min(array.shape[-1], side)


def centre_crop(array: Tensor, shape: tuple[int, int]) -> Tensor:
    """The middle `shape` of k-space, with the origin still at N // 2."""
    top, left = (have // 2 - want // 2 for have, want in zip(array.shape[-2:], shape, strict=True))
    return array[..., top : top + shape[0], left : left + shape[1]]


def crop_image(image: Array, shape: tuple[int, int]) -> Array:
    """The middle `shape` of an image, as fastMRI takes it."""
    top, left = ((have - want) // 2 for have, want in zip(image.shape[-2:], shape, strict=True))
    return image[..., top : top + shape[0], left : left + shape[1]]


def radius(shape: tuple[int, int], device: torch.device | str = "cpu") -> Tensor:
    """Each sample's distance from the centre of k-space, where the middle of an edge is at 1."""
    rows, columns = (
        torch.arange(-(size // 2), size - size // 2, device=device, dtype=torch.float32) / (size / 2)
        for size in shape
    )
    return torch.hypot(rows[:, None], columns)


def mirror(plane: Tensor) -> Tensor:
    """The value at -k, for k-space in the FFT's own order."""
    return plane.flip(_PLANE).roll((1, 1), _PLANE)

"""Between (batch, H, W) images and the channels that a network convolves."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.errors import InputError


def parts_of(images: Tensor) -> tuple[Tensor, Tensor]:
    """The real and the imaginary part."""
    return (images.real, images.imag) if images.is_complex() else (images, torch.zeros_like(images))


def to_channels(images: Tensor) -> Tensor:
    """(batch, 2, H, W) real and imaginary parts."""
    return torch.stack(parts_of(images), 1)


def to_half_resolution(planes: Tensor) -> Tensor:
    """`pixel_unshuffle` by two, with channels last. A CPU takes half as long for it in this form."""
    blocks = planes.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    return blocks.permute(0, 1, 3, 5, 2, 4).flatten(1, 3).contiguous(memory_format=torch.channels_last)


def to_full_resolution(channels: Tensor) -> Tensor:
    """`pixel_shuffle` by two, likewise."""
    batch, count, rows, columns = channels.shape
    blocks = channels.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3)
    return blocks.reshape(batch, count // 4, 2 * rows, 2 * columns)


def sigma_per_image(sigma: Tensor | float, noisy: Tensor) -> Tensor:
    """(batch,), from one noise level or one for each image."""
    if noisy.ndim < 3:
        raise InputError(f"A denoiser takes (batch, H, W), not {tuple(noisy.shape)}. Add a batch axis.")
    return torch.as_tensor(sigma, device=noisy.device).to(noisy.real.dtype).reshape(-1).expand(len(noisy))


def pad_to_multiple(channels: Tensor, multiple: int) -> Tensor:
    rows, columns = (-size % multiple for size in channels.shape[-2:])
    return functional.pad(channels, (0, columns, 0, rows), "replicate") if rows or columns else channels


def from_channels(channels: Tensor, like: Tensor) -> Tensor:
    """Undo `to_channels` and any padding, to the shape and type of `like`."""
    parts = channels[..., : like.shape[-2], : like.shape[-1]].to(like.real.dtype)
    return torch.complex(parts[:, 0], parts[:, 1]) if like.is_complex() else parts[:, 0]

"""Between (batch, H, W) images and the channels that a network convolves."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.errors import InputError


def to_channels(images: Tensor) -> Tensor:
    """(batch, 2, H, W) real and imaginary parts."""
    parts = (images.real, images.imag) if images.is_complex() else (images, torch.zeros_like(images))
    return torch.stack(parts, 1)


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

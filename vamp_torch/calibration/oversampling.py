"""Dropping the part of the field of view that the output will not show."""

import torch
from torch import Tensor

from vamp_torch.operators.fft import to_image, to_kspace


def remove_oversampling(kspace: Tensor, mask: Tensor, image_shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Crop (..., coils, H, W) k-space and its (..., H, W) mask to `image_shape`, where that is exact.

    It is exact along an axis on which no item's mask varies, such as a fully sampled readout. Any other
    axis is left alone. The image keeps its values and the noise its variance.
    """
    for axis in croppable_axes(mask, image_shape):
        size = image_shape[axis]
        kspace, mask = _crop_field_of_view(kspace, axis, size), mask.narrow(axis, 0, size)
    return kspace, mask


def crop_reference(reference: Tensor, grid: tuple[int, int]) -> Tensor:
    """A reference scan on the `grid` that the scan was cropped to. Its readout may be the shorter one."""
    measured = reference.ne(0).any(-3, keepdim=True)
    for axis, size in zip((-2, -1), grid, strict=True):
        if (old := reference.shape[axis]) > size:
            reference = _crop_field_of_view(reference, axis, size)
            frequencies = torch.arange(size, device=reference.device) - size // 2
            measured = measured.index_select(axis, (frequencies * old // size + old // 2).clamp(0, old - 1))
    return reference * measured


def _crop_field_of_view(kspace: Tensor, axis: int, size: int) -> Tensor:
    return to_kspace(to_image(kspace, (axis,)).narrow(axis, (kspace.shape[axis] - size) // 2, size), (axis,))


def croppable_axes(mask: Tensor, image_shape: tuple[int, int]) -> tuple[int, ...]:
    too_long = (axis for axis in (-2, -1) if mask.shape[axis] > image_shape[axis])
    return tuple(axis for axis in too_long if (mask == mask.narrow(axis, 0, 1)).all())

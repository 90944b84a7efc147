"""Dropping the part of the field of view that the output will not show."""

import torch
from torch import Tensor

from vamp_torch.operators.fft import to_image, to_kspace


def needed_grid(mask: Tensor, image_shape: tuple[int, int]) -> tuple[int, int]:
    """The grid to which (..., H, W) masks allow k-space to be cropped, for an image of `image_shape`.

    A full scan loses only the twofold oversampling of its readout, so that its maps serve any mask of lines.
    """
    sides = mask.shape[-2], mask.shape[-1]
    if sides == tuple(image_shape):
        return sides
    are_full = [_is_constant(mask, axis) for axis in (-2, -1)]
    least = 2 if all(are_full) else 1
    rows, columns = (
        shown if is_full and side >= least * shown else side
        for side, shown, is_full in zip(sides, image_shape, are_full, strict=True)
    )
    return rows, columns


def can_crop(mask: Tensor, grid: tuple[int, int]) -> bool:
    """A crop is exact along an axis on which no mask varies, such as a fully sampled readout."""
    return all(mask.shape[axis] == grid[axis] or _is_constant(mask, axis) for axis in (-2, -1))


def remove_oversampling(kspace: Tensor, mask: Tensor, grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """(..., coils, H, W) k-space and its mask on a grid that it `can_crop` to, with as much noise."""
    for axis in (-2, -1):
        if mask.shape[axis] > grid[axis]:
            kspace, mask = _crop_field_of_view(kspace, axis, grid[axis]), mask.narrow(axis, 0, grid[axis])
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


def _is_constant(mask: Tensor, axis: int) -> bool:
    return torch.equal(mask, mask.narrow(axis, 0, 1).expand_as(mask))

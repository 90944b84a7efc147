"""Dropping the part of the field of view that the output will not show."""

from torch import Tensor

from vamp_torch.operators.fft import to_image, to_kspace


def remove_oversampling(kspace: Tensor, mask: Tensor, image_shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Crop (batch, coils, H, W) k-space and its (batch, H, W) mask to `image_shape`, where that is exact.

    It is exact along an axis on which no item's mask varies, such as a fully sampled readout. Any other
    axis is left alone. The image keeps its values and the noise its variance.
    """
    for axis in croppable_axes(mask, image_shape):
        size = image_shape[axis]
        start = (kspace.shape[axis] - size) // 2
        kspace = to_kspace(to_image(kspace, (axis,)).narrow(axis, start, size), (axis,))
        mask = mask.narrow(axis, 0, size)
    return kspace, mask


def croppable_axes(mask: Tensor, image_shape: tuple[int, int]) -> tuple[int, ...]:
    too_long = (axis for axis in (-2, -1) if mask.shape[axis] > image_shape[axis])
    return tuple(axis for axis in too_long if (mask == mask.narrow(axis, 0, 1)).all())

"""Images as the (slices, H, W) arrays that every reader of them returns."""

import math
from collections.abc import Sequence

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.guards import MAX_PLANES, MAX_SIDE, check_limit

MAX_PIXELS = 2**30  # a file's images are held in memory


def check_image_size(shape: Sequence[int]) -> None:
    """Refuse a declared (..., H, W) shape before any pixel is read."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"An array of shape {tuple(shape)} is not an image. Replace or remove the file.")
    check_limit(max(shape[-2:]), MAX_SIDE, "pixels along one side")
    check_limit(math.prod(shape[:-2]), MAX_PLANES, "slices")
    check_limit(math.prod(shape), MAX_PIXELS, "pixels")


def as_volume(values: np.ndarray) -> np.ndarray:
    """Return (..., H, W) numbers as a finite (slices, H, W) array of float32 or complex64."""
    if values.dtype.kind not in "biufc":
        raise InputError("The pixels are not plain numbers. Export the image as grey values.")
    with np.errstate(over="ignore", invalid="ignore"):
        volume = np.asarray(values, np.complex64 if values.dtype.kind == "c" else np.float32, order="C")
    if not np.isfinite(volume).all():
        raise InputError("Some pixels are NaN or infinite. Repair or remove the file.")
    return volume.reshape(-1, *volume.shape[-2:])


def read_stored(array: Stored) -> np.ndarray:
    """An array as (volumes, slices, H, W). A real last axis of 2 holds real and imaginary parts."""
    array = array.joined()
    check_image_size(array.shape)
    planes = as_volume(array.load((slice(None),) * len(array.shape)))
    return planes.reshape(-1, *(1, *array.shape)[-3:])


def grey(colour: np.ndarray) -> np.ndarray:
    """The luma of (..., 3) RGB values."""
    return colour @ np.array([0.299, 0.587, 0.114])

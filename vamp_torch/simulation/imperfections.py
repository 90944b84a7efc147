"""What real coils show, and one set of maps does not explain."""

import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.simulation.synthesis import coil_maps, irregular_coil_maps, smooth_field, white_noise

_LEAST_SIDE = 64  # of a folded scan, from which training takes its crops


def imperfect_coil_views(rng: Generator, image: Tensor, coils: int) -> Tensor:
    """(coils, H, W) views of an image, each fault by chance. A folded one is smaller than the image."""
    shape, axis = (image.shape[0], image.shape[1]), int(rng.choice([-2, -1]))
    views = (coil_maps if rng.random() < 0.3 else irregular_coil_maps)(rng, coils, shape) * image
    if rng.random() < 0.35:  # the anatomy and the coils both change through the slice
        change = image - image.roll(rng.integers(-2, 3, 2).tolist(), (0, 1))
        views = views + rng.uniform(0, 0.15) * irregular_coil_maps(rng, coils, shape) * change
    if rng.random() < 0.35:  # a part pulses from line to line
        part = views * (smooth_field(rng, shape, rng.uniform(5, 30)) > rng.uniform(1, 2.5))
        pulse = rng.uniform(0, 0.1) * white_noise(rng, views[:1].narrow(-3 - axis, 0, 1))
        views = views + to_image(pulse * to_kspace(part))
    if rng.random() < 0.2:  # the view is too narrow
        size = max(_LEAST_SIDE, int(shape[axis] * rng.uniform(0.7, 0.9)))
        views = wrapped_around(views, axis, (shape[axis] - size) // 2, size)
    return views


def wrapped_around(images: Tensor, axis: int, start: int, size: int) -> Tensor:
    """The images in a view of `size` pixels from `start` along `axis`. What lies outside folds in."""
    places = (torch.arange(images.shape[axis]) - start) % size
    return torch.zeros_like(images.narrow(axis, 0, size)).index_add(axis, places, images)

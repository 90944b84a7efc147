"""A smooth object with its coils, and its samples by the exact transform."""

import numpy as np

from tests.io.builders import random_complex

GOLDEN = np.pi * (5**0.5 - 1) / 2


def coil_images(shape=(24, 24), coils=2, size=0.7):
    """Their root sum of squares is the object, which has no symmetry."""
    y, x = np.mgrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j] / size
    image = 1 / (1 + np.exp(12 * (np.hypot(1.2 * x, y) - 0.9)))
    image *= 1 + np.exp(-((x - 0.3) ** 2 + (y + 0.4) ** 2) / 0.06)
    turns = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = turns / (1 + np.abs(x + 1j * y - 1.6 * turns) ** 2)
    return image * maps / np.linalg.norm(maps, axis=0)


def spokes(count, side=24, first=0, angle=GOLDEN):
    """Oversampled twofold, in cycles per field of view."""
    angles, radii = (first + np.arange(count)) * angle, np.arange(-side, side) / 2
    return np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], -1)


def spiral(arms, side=24):
    time = np.linspace(0, 1, 2 * side**2 // arms) ** 0.7
    path = side / 2 * time * np.exp(2j * np.pi * (0.6 * time * side + np.arange(arms)[:, None]) / arms)
    return np.stack([path.real, path.imag], -1)


def sampled(images, points, noise=1e-3):
    shape, flat = images.shape[-2:], points.reshape(-1, 2)
    down, across = (
        np.exp(-2j * np.pi * np.outer(np.arange(side) - side // 2, flat[:, axis]) / side)
        for axis, side in enumerate(shape)
    )
    exact = ((images @ across) * down).sum(-2).reshape(*images.shape[:-2], *points.shape[:-1])
    return (exact / np.prod(shape) ** 0.5 + noise * random_complex(*exact.shape)).astype(np.complex64)


def error_db(image, images):
    """Of magnitudes, against the coils' root sum of squares."""
    truth = np.linalg.norm(images, axis=-3)
    assert np.squeeze(image).shape == truth.shape
    return 20 * np.log10(np.linalg.norm(np.abs(np.squeeze(image)) - truth) / np.linalg.norm(truth))

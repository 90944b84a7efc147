"""The one type that every reader returns and every writer takes its layout from."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """How a flat run of reconstructed planes forms the output.

    Planes are numbered in C order over `stack`, whose last axis is always the slice.
    """

    stack: tuple[int, ...]
    stack_axes: tuple[str, ...]  # such as ("repetition", "contrast", "slice")
    image_shape: tuple[int, int]  # rows and columns after the centre crop that the file asks for
    spacing: tuple[float, float, float] | None = None  # millimetres between slices, rows and columns
    affine: np.ndarray | None = None  # 4 x 4, from (slice, row, column, 1) to LPS millimetres

    @property
    def count(self) -> int:
        return math.prod(self.stack)


@dataclass(frozen=True)
class Planes:
    """Consecutive 2-D problems of a scan. All values are finite, and zero where not measured."""

    kspace: np.ndarray  # (planes, coils, H, W) complex64, centred on (H // 2, W // 2)
    mask: np.ndarray  # (planes, H, W) bool
    calibration: np.ndarray | None = None  # like `kspace`: the file's reference lines, for coil maps


@dataclass(frozen=True)
class Scan:
    """A Cartesian scan whose samples stay on disk until `read(start, stop)` asks for them."""

    format: str
    layout: Layout
    coils: int
    grid: tuple[int, int]  # (H, W) of k-space
    read: Callable[[int, int], Planes]
    noise_covariance: np.ndarray | None = None  # (coils, coils), of one k-space sample, from noise records
    probabilities: np.ndarray | None = None  # (H, W): the chance with which each point was sampled
    notes: tuple[str, ...] = ()  # what `info` should tell the user, such as "partial Fourier 6/8"

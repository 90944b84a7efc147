"""Images as a scanner stores them, since viewers draw the pixels as they are stored."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vamp_torch.io.scan import Layout

# The LPS directions down and across a picture that is sagittal, coronal or axial.
_UPRIGHT = np.array([[[0, 0, -1], [0, 1, 0]], [[0, 0, -1], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]]])
_BIAS = 1.0003  # keeps rounding from deciding for each slice of a stack at exactly 45 degrees


class Turn(NamedTuple):
    """What is done to a plane, in this order."""

    transposes: bool = False
    reverses_rows: bool = False
    reverses_columns: bool = False

    def applied(self, plane: np.ndarray) -> np.ndarray:
        return self._reversed(plane.T if self.transposes else plane)

    def undone(self, picture: np.ndarray) -> np.ndarray:
        return self._reversed(picture).T if self.transposes else self._reversed(picture)

    def _reversed(self, values: np.ndarray) -> np.ndarray:
        return values[:: -1 if self.reverses_rows else 1, :: -1 if self.reverses_columns else 1]


def upright(affine: np.ndarray, shape: tuple[int, ...]) -> tuple[Turn, np.ndarray, np.ndarray]:
    """A plane's turn, and after it the steps down and across, (2, 3), and the first pixel's position."""
    steps, position = affine[:3, 1:3].T, affine[:3, 3]
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    normal = np.abs(np.cross(*directions)) * _BIAS ** np.arange(3)
    cosines = _UPRIGHT[normal.argmax()] @ directions.T
    transposes = bool(np.abs(cosines[::-1]).trace() > _BIAS * np.abs(cosines).trace())
    order = [1, 0] if transposes else [0, 1]
    steps, reverses = steps[order], cosines[[0, 1], order] < 0
    position = position + (reverses * (np.array(shape)[order] - 1)) @ steps
    return Turn(transposes, *reverses.tolist()), np.where(reverses[:, None], -steps, steps), position


def along_partitions(layout: Layout) -> Layout:
    """The layout once the first and last axes of each volume have changed places."""
    rows, partitions = layout.image_shape
    affine, affines = (
        None if each is None else each[..., [2, 1, 0, 3]] for each in (layout.affine, layout.affines)
    )
    return replace(
        layout,
        stack=(*layout.stack[:-1], partitions),
        image_shape=(rows, layout.stack[-1]),
        spacing=layout.spacing and layout.spacing[::-1],
        affine=affine,
        affines=affines,
        along_readout=False,
    )

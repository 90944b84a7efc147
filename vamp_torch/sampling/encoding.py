"""What a solver is given, and the way back from its solution to the user's image."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vamp_torch.operators import Operator, Series
from vamp_torch.solvers import Problem


def as_complex(image: Tensor) -> Tensor:
    return image.to(torch.complex64)


@dataclass(frozen=True)
class Encoding:
    """Blocks of one kind, as y = A x + w. Every tensor has the planes as its first axis."""

    kspace: Tensor
    operator: Operator
    to_image: Callable[[Tensor], Tensor]  # from solutions to (planes, H, W) complex images
    steps: tuple[str, ...]  # how it was made, in the user's words
    share: Tensor  # of k-space that each plane sampled
    to_frame: Callable[[Tensor], Tensor] = as_complex  # from the solver's field of view to the user's
    probabilities: Tensor | None = None
    to_own_image: Callable[[Tensor], Tensor] = as_complex  # as `to_image`, with no samples put back
    pooled_share: Tensor | None = None  # of k-space that any frame of the plane's block sampled
    model_error: float = 10**-1.9  # the share of the samples' energy that a sound scan may leave unexplained
    is_direct: bool = False  # A^H y is the solution
    is_easy: bool = False  # the coils remove most of the aliasing, so a short solve will do
    # The rest is filled in by `calibrate`.
    frames: int = 1  # consecutive planes that are solved together
    noise_variance: Tensor | None = None  # None leaves it to the solver
    unit: Tensor | None = None  # what 1 stands for, in the user's units
    flags: Tensor | None = None  # that calibration raised
    reported_variance: Tensor | None = None  # of one of the scanner's samples, in the user's units

    @property
    def coils(self) -> int:
        """After compression."""
        return self.kspace.shape[1] if self.kspace.ndim == 4 else 1

    def problem(self) -> Problem:
        """With an item for each plane, or for each series of `frames`."""
        if self.frames == 1:
            return Problem(
                self.kspace,
                self.operator,
                noise_variance=self.noise_variance,
                probabilities=self.probabilities,
            )
        variance = None if self.noise_variance is None else self.noise_variance[:: self.frames]
        series = self.kspace.unflatten(0, (-1, self.frames))
        return Problem(series, Series(self.operator, self.frames), noise_variance=variance)

    def as_planes(self, solution: Tensor) -> Tensor:
        return solution if self.frames == 1 else solution.flatten(0, 1)


Encodings = Iterator[tuple[list[int], Encoding]]
"""Each with the indices of its blocks, or of its planes, in the batch."""

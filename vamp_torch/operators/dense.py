"""A as a matrix, for the settings in which AMP and VAMP have a state evolution."""

import copy
import math

import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.operators.arguments import hold, is_learnt
from vamp_torch.operators.base import Operator, Spectrum


class DenseMatrix(Operator):
    """An operator that is a matrix, for experiments in which AMP and VAMP follow their state evolution.

    Measurements are (batch, M). The linear stage is exact, from the singular value decomposition.

    Args:
        matrix: (M, H * W), shared by the batch. A real matrix takes real images. An `nn.Parameter` becomes a
            parameter of the operator.
        image_shape: (H, W).

    Raises:
        InputError: If the matrix does not have one column for each pixel.
    """

    matrix: Tensor
    singular_values: Tensor | None
    right_vectors: Tensor | None

    def __init__(self, matrix: Tensor, image_shape: tuple[int, int]) -> None:
        super().__init__()
        if matrix.ndim != 2 or matrix.shape[1] != math.prod(image_shape):
            raise InputError(
                f"A matrix of shape {tuple(matrix.shape)} cannot act on images of shape {image_shape}. "
                "Give one column per pixel."
            )
        self.image_shape = image_shape
        hold(self, "matrix", matrix)
        singular_values, right_vectors = (None, None) if is_learnt(matrix) else _factorise(matrix)
        self.register_buffer("singular_values", singular_values)
        self.register_buffer("right_vectors", right_vectors)

    def forward(self, image: Tensor) -> Tensor:
        return image.flatten(1) @ self.matrix.mT

    def adjoint(self, data: Tensor) -> Tensor:
        return (data @ self.matrix.conj()).unflatten(1, self.image_shape)

    def density_weighted(self, data: Tensor) -> tuple[Operator, None]:
        """A learnt matrix stands still for the length of a solve, so that no step factorises it."""
        if self.singular_values is not None:
            return self, None
        fixed = copy.copy(self)
        hold(fixed, "matrix", self.matrix)
        fixed.singular_values, fixed.right_vectors = _factorise(self.matrix)
        return fixed, None

    def linear_stage(
        self, r: Tensor, weight: Tensor, backprojection: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        values, basis = self._eigenpairs()
        misfit = backprojection.flatten(1) @ basis.mT - values * (r.flatten(1) @ basis.mT)
        return r + ((misfit / (values + weight[:, None])) @ basis.conj()).view_as(r)

    def spectrum(self, like: Tensor) -> Spectrum:
        pixels, values = self.matrix.shape[1], self._eigenpairs()[0]
        values = torch.nn.functional.pad(values, (0, pixels - len(values)))
        return Spectrum(values[None], torch.full_like(values, 1 / pixels)[None])

    def _eigenpairs(self) -> tuple[Tensor, Tensor]:
        values, vectors = self.singular_values, self.right_vectors
        if values is None or vectors is None:
            values, vectors = _factorise(self.matrix)
        return values.square(), vectors


def _factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    _, singular_values, right_vectors = torch.linalg.svd(matrix, full_matrices=False)
    return singular_values, right_vectors

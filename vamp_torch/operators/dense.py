"""A as a matrix, for the settings in which AMP and VAMP have a state evolution."""

import math

import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.operators.base import Operator, Spectrum


class DenseMatrix(Operator):
    """An (M, N) matrix shared by the batch, on images of `image_shape`. A real matrix takes real images."""

    matrix: Tensor
    singular_values: Tensor
    right_vectors: Tensor

    def __init__(self, matrix: Tensor, image_shape: tuple[int, int]) -> None:
        super().__init__()
        if matrix.ndim != 2 or matrix.shape[1] != math.prod(image_shape):
            raise InputError(
                f"A matrix of {tuple(matrix.shape)} cannot act on {image_shape} images. "
                "Give one column per pixel."
            )
        self.image_shape = image_shape
        _, singular_values, right_vectors = torch.linalg.svd(matrix, full_matrices=False)
        self.register_buffer("matrix", matrix)
        self.register_buffer("singular_values", singular_values)
        self.register_buffer("right_vectors", right_vectors)

    def forward(self, image: Tensor) -> Tensor:
        return image.flatten(1) @ self.matrix.mT

    def adjoint(self, data: Tensor) -> Tensor:
        return (data @ self.matrix.conj()).unflatten(1, self.image_shape)

    def linear_stage(
        self, r: Tensor, weight: Tensor, backprojection: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        values, basis = self.singular_values.square(), self.right_vectors
        misfit = backprojection.flatten(1) @ basis.mT - values * (r.flatten(1) @ basis.mT)
        return r + ((misfit / (values + weight[:, None])) @ basis.conj()).view_as(r)

    def spectrum(self, like: Tensor) -> Spectrum:
        pixels = self.matrix.shape[1]
        values = torch.nn.functional.pad(
            self.singular_values.square(), (0, pixels - len(self.singular_values))
        )
        return Spectrum(values[None], torch.full_like(values, 1 / pixels)[None])

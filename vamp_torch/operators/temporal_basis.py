"""Frames as mixtures of a few coefficient images."""

import torch
from torch import Tensor

from vamp_torch.batch import as_tensor
from vamp_torch.errors import InputError
from vamp_torch.operators.arguments import from_pairs, hold
from vamp_torch.operators.base import Operator


class TemporalBasis(Operator):
    """A subspace model of a series: `x_t = sum over k of basis[t, k] c_k`.

    It maps coefficient images of (batch, components, H, W) to (batch, frames, H, W). An axis of sets may
    stand before H. `operator @ basis` solves for the coefficients, and takes this or the tensor itself.

    Args:
        basis: A real or complex matrix of (frames, components). Its columns should be orthonormal, as the
            singular vectors of a dictionary are. An `nn.Parameter` becomes a parameter of the operator.

    Raises:
        InputError: If `basis` is not a matrix, or images have another number of components or frames.

    Example:
        >>> import torch
        >>> from vamp_torch.operators import Series, SingleCoil, TemporalBasis, line_mask
        >>> decays = torch.exp(-torch.arange(6.0)[:, None] / torch.linspace(2, 8, 20))
        >>> basis = TemporalBasis(torch.linalg.svd(decays).U[:, :2])
        >>> operator = Series(SingleCoil(line_mask(32, 2)), frames=6) @ basis
        >>> operator(torch.rand(1, 2, 24, 32) + 0j).shape
        torch.Size([1, 6, 24, 32])
    """

    basis: Tensor

    def __init__(self, basis: Tensor) -> None:
        super().__init__()
        basis = as_tensor(basis)
        if basis.ndim != 2 or basis.numel() == 0:
            raise InputError(f"The basis has shape {tuple(basis.shape)}. Give (frames, components).")
        hold(self, "basis", basis)

    def forward(self, image: Tensor) -> Tensor:
        return self._mix(self.basis, image, "components")

    def adjoint(self, data: Tensor) -> Tensor:
        return self._mix(self.basis.mH, data, "frames")

    def as_samples(self, data: Tensor) -> Tensor:
        return from_pairs(data, axes=4)

    def _mix(self, matrix: Tensor, images: Tensor, name: str) -> Tensor:
        images = from_pairs(images, axes=4)
        if images.ndim not in (4, 5) or images.shape[1] != matrix.shape[1]:
            raise InputError(
                f"Images of shape {tuple(images.shape)} do not fit a basis of {tuple(self.basis.shape)}. "
                f"Give (batch, {name}, H, W) with {matrix.shape[1]} {name}."
            )
        # The images set the precision, since a basis from NumPy is double.
        dtype = torch.promote_types(images.dtype, torch.complex64 if matrix.is_complex() else torch.float32)
        return (matrix.to(dtype) @ images.to(dtype).flatten(2)).unflatten(2, images.shape[2:])

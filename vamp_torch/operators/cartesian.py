"""What the operators that sample a Cartesian grid share: the mask."""

import torch
from torch import Tensor

from vamp_torch.batch import as_tensor
from vamp_torch.errors import InputError
from vamp_torch.operators.arguments import as_mask, from_pairs
from vamp_torch.operators.base import Operator
from vamp_torch.operators.fft import radius


class CartesianOperator(Operator):
    """An operator that keeps the k-space samples under a mask of (W,), (H, W) or (batch, H, W)."""

    mask: Tensor
    fft_mask: Tensor

    def __init__(self, mask: Tensor, *, real: bool, cg_steps: int = 10, cg_tolerance: float = 1e-4) -> None:
        super().__init__(cg_steps=cg_steps, cg_tolerance=cg_tolerance)
        given = as_tensor(mask)
        # (1, N, 1) is also one item's mask of rows. fastMRI's is the one that does not hold booleans.
        self._is_ambiguous = given.ndim == 3 and given.shape[::2] == (1, 1)
        mask = as_mask(given)
        if mask.ndim > 3 or (self._is_ambiguous and given.dtype != torch.bool):
            mask = _without_fastmri_axes(mask)
        if not 1 <= mask.ndim <= 3:
            raise InputError(f"The mask has shape {tuple(given.shape)}. Give (W,), (H, W) or (batch, H, W).")
        self.real = real
        self.register_buffer("mask", mask[(None,) * (3 - mask.ndim)].clone())
        # F^H M F is a convolution, which commutes with shifts: only the mask needs the FFT's order.
        self.register_buffer("fft_mask", torch.fft.ifftshift(self.mask, (-2, -1)).float())

    def _mask_for(self, data: Tensor) -> Tensor:
        if data.ndim not in (3, 4):
            raise InputError(
                f"The k-space has shape {tuple(data.shape)}. Give (batch, H, W) or (batch, coils, H, W)."
            )
        plane = (len(data), *data.shape[-2:])
        if any(have not in (1, want) for have, want in zip(self.mask.shape, plane, strict=True)):
            raise InputError(
                f"A mask of shape {tuple(self.mask.shape)} does not fit data of shape {tuple(data.shape)}. "
                "Give (W,), (H, W) or (batch, H, W)."
            )
        return self.mask[:, None] if data.ndim == 4 else self.mask

    def check_orientation(self, data: Tensor) -> None:
        """Refuses k-space that shows that a mask of (1, N, 1) was meant along the other axis."""
        if self._is_ambiguous and data.shape[-2:] == (self.mask.numel(),) * 2:
            mask, filled = self.mask.to(data.device), data != 0
            if (filled & ~mask).any() and not (filled & ~mask.mT).any():
                raise InputError(
                    f"A mask of (1, {mask.numel()}, 1) may select rows or columns, and the k-space has other "
                    "lines than it was taken for. Give (W,) for columns, or (H, 1) for rows."
                )

    def as_samples(self, data: Tensor) -> Tensor:
        return from_pairs(data)

    def measured(self, data: Tensor) -> Tensor:
        data = from_pairs(data)
        return self._mask_for(data).expand(data.shape)

    def sample_distances(self, data: Tensor) -> Tensor:
        data = from_pairs(data)
        return radius((data.shape[-2], data.shape[-1]), data.device)

    def _sample(self, kspace: Tensor) -> Tensor:
        return torch.where(self._mask_for(kspace), kspace, 0)

    def _to_domain(self, image: Tensor) -> Tensor:
        return image.real if self.real else image


def _without_fastmri_axes(mask: Tensor) -> Tensor:
    """fastMRI's masks end in an axis for the real and imaginary parts, and may have one for the coils."""
    if mask.shape[-1] != 1:
        return mask
    return mask[..., 0].squeeze(1) if mask.ndim == 5 else mask[..., 0]

"""A = M F S."""

import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.operators.base import CartesianOperator
from vamp_torch.operators.fft import to_image, to_kspace


class MultiCoil(CartesianOperator):
    """The masked Fourier transform of each coil's view, for `maps` of (coils, H, W) or (batch, coils, H, W).

    Maps should have a root sum of squares of one, or zero outside the object. The linear stage takes at
    most `cg_steps` conjugate-gradient steps from a warm start.
    """

    maps: Tensor

    def __init__(
        self,
        mask: Tensor,
        maps: Tensor,
        *,
        real: bool = False,
        cg_steps: int = 10,
        cg_tolerance: float = 1e-4,
    ) -> None:
        super().__init__(mask, real=real, cg_steps=cg_steps, cg_tolerance=cg_tolerance)
        maps = torch.as_tensor(maps)
        if maps.ndim not in (3, 4):
            raise InputError(f"The maps are {tuple(maps.shape)}. Give (coils, H, W) or (batch, coils, H, W).")
        self.register_buffer("maps", (maps if maps.ndim == 4 else maps[None]).contiguous())

    def forward(self, image: Tensor) -> Tensor:
        return self._sample(to_kspace(self.maps * image[:, None]))

    def adjoint(self, data: Tensor) -> Tensor:
        if data.shape[1:] != self.maps.shape[1:]:
            raise InputError(
                f"Maps of {tuple(self.maps.shape)} do not fit k-space of {tuple(data.shape)}. "
                "Give both as (batch, coils, H, W)."
            )
        return self._combine(to_image(self._sample(data)))

    def normal(self, image: Tensor) -> Tensor:
        kspace = torch.fft.fft2(self.maps * image[:, None])
        return self._combine(torch.fft.ifft2(self.fft_mask[:, None] * kspace))

    def _combine(self, coil_images: Tensor) -> Tensor:
        return self._to_domain((self.maps.conj() * coil_images).sum(1))

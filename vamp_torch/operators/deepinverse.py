"""DeepInverse's linear physics behind our interface. Nothing here imports that library."""

from typing import Any

import torch
from torch import Tensor

from vamp_torch.batch import scrambled
from vamp_torch.errors import InputError, require
from vamp_torch.operators.base import Operator


class DeepInverseOperator(Operator):
    """Makes a [DeepInverse](https://deepinv.github.io) `LinearPhysics` an operator on (batch, H, W) images.

    The measurements keep DeepInverse's own layout. The physics' noise model is not applied, so give the
    solver a `noise_variance`, which for `GaussianNoise(sigma)` is `2 * sigma**2`.

    Args:
        physics: Its `A` and `A_adjoint` are used, on images of (batch, channels, H, W).
        channels: 1 for grey images. 2 for complex images, whose real and imaginary parts are the
            channels, as in `MRI` and `MultiCoilMRI`.
        cg_steps: The most conjugate-gradient steps in one linear stage.
        cg_tolerance: The relative residual at which those steps stop.

    Raises:
        InputError: If `physics` has no adjoint, or its images have another number of channels.
    """

    def __init__(
        self, physics: Any, *, channels: int = 1, cg_steps: int = 10, cg_tolerance: float = 1e-4
    ) -> None:
        super().__init__(cg_steps=cg_steps, cg_tolerance=cg_tolerance)
        is_linear = hasattr(physics, "A_adjoint") and not isinstance(physics, type)
        require(is_linear, "The physics", physics, "an instance of DeepInverse's `LinearPhysics`")
        require(channels in (1, 2), "channels", channels, "1 for grey images, or 2 for complex images")
        self.physics, self.channels = physics, channels

    def forward(self, image: Tensor) -> Tensor:
        if self.channels == 1:
            return self.physics.A(image[:, None])
        image = image + 0j
        return self.physics.A(torch.stack([image.real, image.imag], 1))

    def adjoint(self, data: Tensor) -> Tensor:
        images = self.physics.A_adjoint(data)
        if images.ndim != 4 or images.shape[1] != self.channels:
            raise InputError(
                f"The physics acts on images of shape {tuple(images.shape)}, but `channels` is "
                f"{self.channels}. Only 2-D grey images (channels=1) and complex ones (channels=2) work."
            )
        return images[:, 0] if self.channels == 1 else torch.complex(images[:, 0], images[:, 1])

    @torch.no_grad()
    def measured(self, data: Tensor) -> Tensor:
        """A masking physics leaves zeros in its output. An image of arbitrary values shows where."""
        like = self.adjoint(data)
        values = scrambled(torch.arange(2 * like[0].numel(), device=like.device)).to(like.real.dtype) / 2**31
        real, imaginary = values.view(2, *like.shape[1:])
        image = torch.complex(real, imaginary) if like.is_complex() else real
        return self(image.expand_as(like).contiguous()) != 0

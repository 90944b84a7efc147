"""A = M F."""

import torch
from torch import Tensor

from vamp_torch.batch import per_item
from vamp_torch.errors import InputError
from vamp_torch.operators.arguments import from_pairs
from vamp_torch.operators.base import Spectrum
from vamp_torch.operators.cartesian import CartesianOperator
from vamp_torch.operators.fft import mirror, to_image, to_kspace


class SingleCoil(CartesianOperator):
    """Cartesian sampling with one coil: `A = M F`, where `F` is the centred, unitary Fourier transform.

    Images and k-space are both (batch, H, W). The linear stage and the spectrum have closed forms.

    Args:
        mask: 1 where a sample is measured and 0 elsewhere, as (W,), (H, W) or (batch, H, W), or as
            fastMRI's `apply_mask` returns it.
        real: Whether images are real tensors. A sample then also fixes its mirror image, so the eigenvalues
            of `A^H A` are `(M(k) + M(-k)) / 2`.

    Raises:
        InputError: If the mask has another shape, holds fractions or requires a gradient.

    Example:
        >>> import torch, vamp_torch
        >>> operator = vamp_torch.SingleCoil(torch.arange(32) % 2 == 0)  # every second column
        >>> kspace = operator(torch.rand(1, 24, 32) + 0j)
        >>> bool(kspace[..., 1::2].any()), operator.adjoint(kspace).shape
        (False, torch.Size([1, 24, 32]))
    """

    def __init__(self, mask: Tensor, *, real: bool = False) -> None:
        super().__init__(mask, real=real)
        if real:
            self.fft_mask = (self.fft_mask + mirror(self.fft_mask)) / 2

    def forward(self, image: Tensor) -> Tensor:
        return self._sample(to_kspace(from_pairs(image)))

    def adjoint(self, data: Tensor) -> Tensor:
        data = from_pairs(data)
        if data.ndim != 3:
            raise InputError(
                f"The k-space has shape {tuple(data.shape)}. Give (batch, H, W), or use MultiCoil."
            )
        return self._to_domain(to_image(self._sample(data)))

    def normal_gain(self, backprojection: Tensor) -> Tensor:
        return backprojection.real.new_ones(len(backprojection))

    def linear_stage(
        self, r: Tensor, weight: Tensor, backprojection: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        # Unsampled frequencies are zeroed outright, or a small weight would amplify their rounding errors.
        gain = (self.fft_mask > 0) / (self.fft_mask + per_item(weight, r))
        misfit = torch.fft.fft2(backprojection) - self.fft_mask * torch.fft.fft2(r)
        return r + self._to_domain(torch.fft.ifft2(gain * misfit))

    def spectrum(self, like: Tensor) -> Spectrum:
        values = torch.arange(3, device=like.device, dtype=like.real.dtype) / 2
        shares = (self.fft_mask.flatten(1)[..., None] == values).to(values).mean(1)
        return Spectrum(values[None], shares)

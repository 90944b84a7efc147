"""A prior across frames, made of any denoiser of single images."""

from typing import Any

import torch
from torch import Tensor, nn

from vamp_torch.batch import repeated, times
from vamp_torch.denoisers.channels import sigma_per_image
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.hints import Hints, no_hints
from vamp_torch.denoisers.low_rank import local_low_rank
from vamp_torch.denoisers.views import in_view

_ROUNDS = 6


class SeriesPrior(nn.Module):
    """Makes a denoiser of (batch, frames, H, W) series from any denoiser of single images.

    The result is the mean of two estimates. One is a locally low-rank filter across the frames. The other
    applies `denoiser` to the temporal principal components. That transform is unitary, so it keeps the noise
    white.

    Args:
        denoiser: A callable `(noisy, sigma)` on (batch, H, W).
    """

    takes_hints = takes_frames = True

    def __init__(self, denoiser: Denoiser) -> None:
        super().__init__()
        self.denoiser = denoiser

    def forward(self, noisy: Tensor, sigma: Tensor | float, hints: Hints | None = None) -> Any:
        """Denoise (batch, frames, H, W), with one `sigma` for each series. Only solvers give `hints`."""
        sigma = sigma_per_image(sigma, noisy)
        if hints is None:
            return self.forward(noisy, sigma, no_hints(noisy, sigma))[0]
        denoiser = in_view(self.denoiser, hints.step)
        if noisy.ndim == 3:
            return denoiser(noisy, sigma), None
        basis = _principal_components((noisy - hints.dual).detach().flatten(2))
        components = (basis.mH @ noisy.flatten(2)).view_as(noisy)
        denoised = denoiser(components.flatten(0, 1), repeated(sigma, noisy.shape[:2].numel()))
        by_components = (basis @ denoised.reshape(*noisy.shape[:2], -1)).view_as(noisy)
        return (by_components + times(sigma, local_low_rank(times(1 / sigma, noisy), hints.step))) / 2, None


def _principal_components(series: Tensor) -> Tensor:
    """Unitary (batch, frames, frames), by orthogonal iteration, since `eigh` would wait for the host."""
    gram = series @ series.mH
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    gram = times(1 / gram.abs().amax((1, 2)).clamp(min=torch.finfo(gram.dtype).tiny), gram) + 1e-6 * identity
    basis = gram
    for _ in range(_ROUNDS):
        basis = torch.linalg.qr(gram @ basis).Q
    return basis

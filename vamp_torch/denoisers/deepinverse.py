"""DeepInverse's denoisers behind our interface. Nothing here imports that library."""

import torch
from torch import Tensor, nn

from vamp_torch.denoisers.channels import from_channels, sigma_per_image, to_channels
from vamp_torch.errors import require


class DeepInverseDenoiser(nn.Module):
    """Makes a [DeepInverse](https://deepinv.github.io) model a denoiser of real or complex (batch, H, W).

    Models that resume from their last call, such as `TVDenoiser`, are restarted at every call, because a
    solver flips the image between steps and probes the denoiser with other inputs.

    Args:
        model: It is called as `model(images, sigma)`, with (batch, channels, H, W) and (batch,).
        channels: 1 for a model of grey images. It denoises the real and imaginary parts of a complex image
            separately, each mapped from [-1, 1] to the range [0, 1] on which such models are trained.
            2 for a model that takes those parts as two channels.

    Raises:
        InputError: If `model` is not a module, or `channels` is neither 1 nor 2.
    """

    def __init__(self, model: nn.Module, *, channels: int = 1) -> None:
        super().__init__()
        require(isinstance(model, nn.Module), "The model", model, "an instance of a DeepInverse denoiser")
        require(channels in (1, 2), "channels", channels, "1 for a model of grey images, or 2 for complex")
        self.model, self.channels = model, channels

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise (batch, H, W) images, whose noise has the standard deviation `sigma` in each real part."""
        sigma = sigma_per_image(sigma, noisy).contiguous()
        for module in self.model.modules():
            if isinstance(vars(module).get("restart"), bool):
                vars(module)["restart"] = True
        if self.channels == 2:
            return from_channels(self.model(to_channels(noisy), sigma), noisy)
        if not noisy.is_complex():
            return self.model(noisy[:, None], sigma)[:, 0]
        parts = torch.cat([noisy.real, noisy.imag])[:, None]
        denoised = 2 * self.model((parts + 1) / 2, sigma.repeat(2) / 2) - 1
        return from_channels(torch.cat(denoised.chunk(2), 1), noisy)

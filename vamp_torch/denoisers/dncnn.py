"""DnCNN (Zhang et al. 2017), with one network for each bin of noise levels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from vamp_torch.batch import times
from vamp_torch.denoisers.channels import from_channels, pad_to_multiple, sigma_per_image, to_channels
from vamp_torch.errors import InputError, require

PAPER_BINS = (0, 10, 20, 40, 60, 80, 100, 150, 300, 500)
_RESCALED_SIGMA = 25 / 255
_LEAST_SIGMA = 1 / 255  # a lower one would make the image far brighter than any that training saw


class DnCNN(nn.Module):
    """`depth` convolutions that predict the noise, from `parts` channels: 2 for complex images, or 1.

    At half resolution they work on 2 x 2 groups of pixels, for a quarter of the cost.
    """

    def __init__(
        self, depth: int, width: int, *, half_resolution: bool, parts: int, rescale: bool = False
    ) -> None:
        super().__init__()
        self.group, self.parts, self.rescale = 2 if half_resolution else 1, parts, rescale
        ends = parts * self.group**2
        layers: list[nn.Module] = [nn.Conv2d(ends, width, 3, padding=1), nn.ReLU(inplace=True)]
        for _ in range(depth - 2):
            layers += [nn.Conv2d(width, width, 3, padding=1), nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, ends, 3, padding=1))

    def forward(self, noisy: Tensor, sigma: Tensor | None = None) -> Tensor:
        if sigma is None or not self.rescale:
            return noisy - self._noise_in(noisy)
        gain = _RESCALED_SIGMA / sigma.clamp(min=_LEAST_SIGMA)
        return noisy - times(1 / gain, self._noise_in(times(gain, noisy)))

    def _noise_in(self, noisy: Tensor) -> Tensor:
        if noisy.is_complex() and self.parts == 1:
            raise InputError("This denoiser takes only real images. Add --real, or choose another denoiser.")
        channels = pad_to_multiple(to_channels(noisy)[:, : self.parts], self.group)
        channels = functional.pixel_unshuffle(channels, self.group)
        channels = channels.to(next(self.parameters()).dtype, memory_format=torch.channels_last)
        return from_channels(functional.pixel_shuffle(self.layers(channels), self.group), noisy)

    def fold_batch_norm(self) -> None:
        """Merge each batch norm into the convolution before it, for inference."""
        layers: list[nn.Module] = []
        for layer in self.layers.eval():
            if isinstance(layer, nn.BatchNorm2d) and isinstance(convolution := layers[-1], nn.Conv2d):
                layers[-1] = fuse_conv_bn_eval(convolution, layer)
            else:
                layers.append(layer)
        self.layers = nn.Sequential(*layers)

    def unfold_batch_norm(self) -> None:
        """Put back any folded batch norms as identities, since a checkpoint holds them."""
        layers = list(self.layers)
        for index in range(len(layers) - 2, 0, -1):
            if isinstance(convolution := layers[index], nn.Conv2d) and isinstance(layers[index + 1], nn.ReLU):
                identity = nn.BatchNorm2d(convolution.out_channels).eval()
                identity.running_var = torch.full((convolution.out_channels,), 1 - identity.eps)
                layers.insert(index + 1, identity)
        self.layers = nn.Sequential(*layers)


class BinnedDnCNN(nn.Module):
    """The paper's denoiser: one DnCNN (Zhang et al. 2017) for each bin of noise levels, with random weights.

    `vamp_torch.training.NoiseTraining` trains it. Each image goes to the network of its own bin. A noise
    level outside the bins goes to the nearest one. The defaults are the paper's, and are much larger than
    those of `vamp-torch train`.

    Args:
        depth: The number of 3 x 3 convolutions in each network.
        width: The number of channels between them.
        bins: The rising edges of the bins, as sigma times 255 for an image that peaks near 1.
        half_resolution: Work on groups of 2 x 2 pixels, for a quarter of the cost.
        parts: 2 for real and complex images, or 1 for real images only.
        rescale: Scale each image so that its noise has one fixed level, and scale the result back. The
            strength of the denoising then follows sigma within a bin, as it does not in the paper. Without
            it, DD-VAMP's predicted level tends to settle on an edge, and to hop between two networks.

    Raises:
        InputError: If the depth is under 2, the width under 1, or the edges do not rise.
    """

    def __init__(
        self,
        depth: int = 17,
        width: int = 64,
        bins: Sequence[float] = PAPER_BINS,
        *,
        half_resolution: bool = False,
        parts: int = 2,
        rescale: bool = False,
    ) -> None:
        super().__init__()
        if depth < 2 or width < 1 or len(bins) < 2 or bins[0] < 0 or sorted(set(bins)) != list(bins):
            raise InputError("A DnCNN needs a depth of 2 or more, a positive width and rising bin edges.")
        require(parts in (1, 2), "parts", parts, "2 for complex images, or 1 for real images only")
        self.bins = tuple(bins)
        shape = {"depth": depth, "width": width, "half_resolution": half_resolution, "parts": parts}
        self.architecture = {"kind": "dncnn", "bins": list(bins), **shape}
        if rescale:  # left out otherwise, since a training state holds a digest of the architecture
            self.architecture["rescale"] = True
        self.networks = nn.ModuleList(
            DnCNN(depth, width, half_resolution=half_resolution, parts=parts, rescale=rescale)
            for _ in bins[1:]
        )

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise (batch, H, W) images, whose noise has the standard deviation `sigma` in each real part."""
        sigma = sigma_per_image(sigma, noisy)
        chosen = self._choose_bins(sigma)
        if len(set(chosen)) == 1:
            return self.networks[chosen[0]](noisy, sigma)
        denoised = torch.empty_like(noisy)
        for index in set(chosen):
            items = [item for item, choice in enumerate(chosen) if choice == index]
            denoised[items] = self.networks[index](noisy[items], sigma[items])
        return denoised

    def _choose_bins(self, sigma: Tensor) -> list[int]:
        """The denoiser's one transfer to the host."""
        # The margin keeps a sigma that lies on an edge in the lower bin, however it was rounded.
        return [sum(255 * level > 1.0001 * edge for edge in self.bins[1:-1]) for level in sigma.tolist()]

"""A small residual U-Net that starts at half resolution and takes any noise level."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from vamp_torch.batch import per_item
from vamp_torch.denoisers.channels import (
    from_channels,
    pad_to_multiple,
    parts_of,
    to_full_resolution,
    to_half_resolution,
)
from vamp_torch.denoisers.int16 import apply_in_int16
from vamp_torch.errors import InputError

_BLUR_PIXELS = 3.0
# With a plain ReLU, nearly every unit of the coarse scales dies early in training.
_LEAK = 0.1


def apply_layer(
    layer: nn.Module, features: Tensor, int16: bool, *, leak: float = 1.0, onto: Tensor | None = None
) -> Tensor:
    """The layer, with either a leaky ReLU or a sum with `onto`, which `int16` overwrites."""
    if int16:
        return apply_in_int16(layer, features, leak, onto)
    outputs = layer(features)
    if onto is not None:
        return outputs.add_(onto)
    return outputs if leak == 1 else functional.leaky_relu_(outputs, leak)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, features: Tensor, int16: bool) -> Tensor:
        hidden = apply_layer(self.first, features, int16, leak=_LEAK)
        return apply_layer(self.second, hidden, int16, onto=features)


class _Stage(nn.ModuleList):
    def forward(self, features: Tensor, int16: bool) -> Tensor:
        for block in self:
            features = block(features, int16)
        return features


class UNetLayers(nn.Module):
    """One scale for each of `widths`, with `depth` residual blocks on the way down and on the way up."""

    def __init__(self, widths: Sequence[int], depth: int, inputs: int, outputs: int) -> None:
        super().__init__()
        if not 1 <= len(widths) <= 6 or min(widths) < 1 or depth < 1:
            raise InputError("A U-Net needs one to six positive widths and a depth of 1 or more.")
        self.multiple = 2 ** len(widths)

        def stage(width: int, count: int = depth) -> _Stage:
            return _Stage(_Block(width) for _ in range(count))

        self.head = nn.Conv2d(inputs, widths[0], 3, padding=1)
        self.encoders = nn.ModuleList(stage(width) for width in widths[:-1])
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.bottom = stage(widths[-1], 2 * depth)
        self.ups = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, 2) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(stage(width) for width in widths[:-1])
        self.tail = nn.Conv2d(widths[0], outputs, 3, padding=1)
        for name, parameter in self.named_parameters():
            if name.endswith(("bias", "second.weight", "tail.weight")):
                nn.init.zeros_(parameter)  # so that the network, and each block, starts as the identity
            else:
                nn.init.kaiming_normal_(parameter, nonlinearity="linear")

    def between_head_and_tail(
        self, features: Tensor, int16: bool, before_stage: Callable[[int, Tensor], Tensor] | None = None
    ) -> Tensor:
        skips, stages = [], [*self.encoders, self.bottom, *self.decoders[::-1]]
        for index, stage in enumerate(stages):
            features = stage(before_stage(index, features) if before_stage else features, int16)
            if index < len(self.downs):
                skips.append(features)
                features = apply_layer(self.downs[index], features, int16)
            elif skips:
                features = apply_layer(self.ups[len(skips) - 1], features, int16, onto=skips.pop())
        return features


class UNet(UNetLayers):
    """Two symmetries are built in, so that no weights are spent on learning them.

    The network sees the image in units of sigma, and with its slowly varying phase removed.
    So f(c r, |c| sigma) = c f(r, sigma).
    """

    def __init__(self, widths: Sequence[int] = (64, 96), depth: int = 1) -> None:
        super().__init__(widths, depth, 12, 8)
        self.architecture = {"kind": "unet", "widths": list(widths), "depth": depth}

    def forward(self, noisy: Tensor, sigma: Tensor, *, int16: bool = False) -> Tensor:
        sigma = per_item(sigma, noisy)
        image = noisy * (1 / sigma)
        # The phase has a huge derivative in the dark, which is only noise to an optimiser.
        phase, brightness = split_blurred(image.detach() if self.training else image)
        # Brightness is tens of sigmas. Left in, it would swamp the detail and make training unstable.
        detail = image * phase.conj() - brightness
        planes = torch.stack([*parts_of(detail), level_of(brightness)], 1) / 2
        channels = to_half_resolution(pad_to_multiple(planes, self.multiple)).to(self.head.weight.dtype)
        features = self.between_head_and_tail(apply_layer(self.head, channels, int16), int16)
        outputs = apply_layer(self.tail, features, int16)
        correction = from_channels(to_full_resolution(outputs), noisy)
        return noisy + sigma * phase * correction


def split_blurred(image: Tensor) -> tuple[Tensor, Tensor]:
    """The blurred image as unit phase factors times a real brightness. A real image has one sign for all."""
    blurred = torch.fft.ifft2(torch.fft.fft2(image) * _gaussian_spectrum(image))
    if not image.is_complex():
        sign = torch.where(image.sum((1, 2), keepdim=True) < 0, -1, 1)
        return sign, sign * blurred.real
    brightness = (blurred.real.square() + blurred.imag.square() + 1e-12).sqrt()
    return blurred * (1 / brightness), brightness


def level_of(brightness: Tensor) -> Tensor:
    """asinh, for which a CPU has no vector code, and takes up to ten times as long."""
    if not brightness.is_cpu:
        return brightness.asinh()
    sign = torch.ones_like(brightness).copysign(brightness.detach())
    return sign * (sign * brightness + torch.hypot(brightness, sign)).log()


def _gaussian_spectrum(like: Tensor) -> Tensor:
    spacing = 1 / (2**0.5 * torch.pi * _BLUR_PIXELS)
    rows, columns = (
        torch.fft.fftfreq(size, spacing, dtype=like.real.dtype, device=like.device)
        for size in like.shape[-2:]
    )
    exponents = torch.addcmul((rows * -rows)[:, None], columns, columns, value=-1)
    return exponents.clamp_(min=-60).exp_()  # the floor keeps out subnormal numbers, which are slow

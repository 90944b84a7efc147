"""A very cheap denoiser, for the margins of an image, where little but noise and aliasing is expected."""

import torch
from torch import Tensor

from vamp_torch.batch import per_item, safe_ratio

_THRESHOLD = 2  # in sigmas
# The U-Net, too, removes faint aliasing over several steps. All at once, the solve converges more slowly.
_LEAST_GAIN = 0.25


def shrink_detail(noisy: Tensor, sigma: Tensor) -> Tensor:
    """Keeps what is smooth, however dim, and what stands out of the noise, however small."""
    smooth = blurred(noisy)
    detail = noisy - smooth
    power = (detail * detail.conj()).real
    gain = safe_ratio(power - per_item(_THRESHOLD * sigma, power).square(), power)
    return smooth + detail * gain.clamp(min=_LEAST_GAIN)


def blurred(image: Tensor, pixels: float = 3.0) -> Tensor:
    rows, columns = (torch.fft.fftfreq(size, device=image.device).square() for size in image.shape[-2:])
    rows, columns = (torch.exp(-2 * (torch.pi * pixels) ** 2 * each) for each in (rows, columns))
    smooth = torch.fft.ifft2(rows[:, None] * columns * torch.fft.fft2(image))
    return smooth if image.is_complex() else smooth.real

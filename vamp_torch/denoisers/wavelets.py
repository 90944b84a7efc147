"""Orthonormal wavelets, and soft thresholds tuned by Stein's unbiased risk estimate (SURE)."""

import torch
from torch import Tensor, nn

from vamp_torch.batch import per_item, safe_ratio
from vamp_torch.errors import InputError


class Wavelets:
    """The periodic transform of (batch, H, W) images, real or complex, by one of PyWavelets' filter pairs.

    Coefficients have the image's shape, laid out as by `pywt.coeffs_to_array`. The last sample of an odd
    length joins the coarse band as it is, so the transform is orthonormal at every size. A small image
    gets as many of the `levels` as fit.
    """

    def __init__(self, name: str, levels: int) -> None:
        import pywt

        # dmey is only roughly orthogonal.
        if name not in pywt.wavelist(kind="discrete") or name == "dmey" or not pywt.Wavelet(name).orthogonal:
            raise InputError(f"{name!r} is not an orthogonal wavelet. Give haar, or one such as db2 or sym4.")
        if levels < 0:
            raise InputError(f"levels is {levels}. Give 0 or more.")
        wavelet = pywt.Wavelet(name)
        self.levels = levels
        self._taps = list(zip(wavelet.rec_lo, wavelet.rec_hi, strict=True))

    def forward(self, image: Tensor) -> Tensor:
        coefficients = image.clone()
        for height, width in self._sizes(image)[:-1]:
            corner = coefficients[:, :height, :width]
            corner.copy_(self._split(self._split(corner.mT).mT))
        return coefficients

    def inverse(self, coefficients: Tensor) -> Tensor:
        image = coefficients.clone()
        for height, width in reversed(self._sizes(image)[:-1]):
            corner = image[:, :height, :width]
            corner.copy_(self._merge(self._merge(corner).mT).mT)
        return image

    def subbands(self, coefficients: Tensor) -> list[Tensor]:
        """Views of the subbands, in the order of `pywt.wavedec2`: the coarse band first, the finest last."""
        (top, left), *finer = reversed(self._sizes(coefficients))
        bands = [coefficients[:, :top, :left]]
        for height, width in finer:
            level = coefficients[:, :height, :width]
            bands += [level[:, top:, :left], level[:, :top, left:], level[:, top:, left:]]
            top, left = height, width
        return bands

    def spread(self, values: list[Tensor], like: Tensor) -> Tensor:
        """Give each coefficient of `like` its subband's value, from one (batch,) tensor per subband."""
        result = values[0].new_empty(like.shape)
        for index, value in enumerate(values):
            self.subbands(result)[index].copy_(per_item(value, like))
        return result

    def _sizes(self, image: Tensor) -> list[tuple[int, int]]:
        """The coarse band's size after 0, 1, ... levels."""
        sizes = [(image.shape[1], image.shape[2])]
        while len(sizes) <= self.levels and min(sizes[-1]) > 1:
            sizes.append(((sizes[-1][0] + 1) // 2, (sizes[-1][1] + 1) // 2))
        return sizes

    def _split(self, signal: Tensor) -> Tensor:
        """One level along axis 1: the low band, any odd sample, then the high band."""
        even = signal.shape[1] // 2 * 2
        padded = signal.index_select(1, self._wrapped(even, signal.device))
        low, high = (torch.zeros_like(padded[:, :even:2]) for _ in range(2))
        for offset, (low_tap, high_tap) in enumerate(self._taps):
            samples = padded[:, offset : offset + even : 2]
            low.add_(samples, alpha=low_tap)
            high.add_(samples, alpha=high_tap)
        return torch.cat([low, signal[:, even:], high], 1)

    def _merge(self, bands: Tensor) -> Tensor:
        """The transpose of `_split`."""
        batch, length, width = bands.shape
        half = length // 2
        low, odd_sample, high = bands.contiguous().split([half, length % 2, half], 1)
        wrapped = self._wrapped(2 * half, bands.device)
        padded = bands.new_zeros(batch, len(wrapped), width)
        for offset, (low_tap, high_tap) in enumerate(self._taps):
            padded[:, offset : offset + 2 * half : 2].add_(low, alpha=low_tap).add_(high, alpha=high_tap)
        signal = bands.new_zeros(batch, 2 * half, width).index_add_(1, wrapped, padded)
        return torch.cat([signal, odd_sample], 1)

    def _wrapped(self, length: int, device: torch.device) -> Tensor:
        """Indices that extend a periodic signal by the filters' reach."""
        reach = len(self._taps) // 2 - 1
        return torch.arange(-reach, length + reach, device=device) % length


def soft_threshold(values: Tensor, threshold: Tensor) -> Tensor:
    """Shrink each magnitude by `threshold`, and keep its sign or phase."""
    return values.sgn() * (values.abs() - threshold).clamp(min=0)


def soft_threshold_slope(values: Tensor, threshold: Tensor) -> Tensor:
    """The derivative of `soft_threshold` at each value, averaged over both parts of a complex one."""
    magnitudes = values.abs()
    kept = (magnitudes > threshold).to(magnitudes)
    return kept * (1 - safe_ratio(threshold, 2 * magnitudes)) if values.is_complex() else kept


def sure_threshold(values: Tensor, variance: Tensor) -> Tensor:
    """Each item's threshold of least estimated risk, in Gaussian noise with E|noise|^2 = `variance`.

    The candidates are zero and the magnitudes themselves (Donoho and Johnstone 1995).
    """
    magnitudes = values.detach().abs().flatten(1).sort(descending=True).values
    candidates = nn.functional.pad(magnitudes, (0, 1))
    kept = torch.arange(candidates.shape[1], device=values.device, dtype=candidates.dtype)
    squares = candidates.square()
    removed_energy = kept * squares + squares.flip(1).cumsum(1).flip(1)
    slopes = kept
    if values.is_complex():
        reciprocals = safe_ratio(torch.ones_like(magnitudes), magnitudes)
        slopes = kept - candidates / 2 * nn.functional.pad(reciprocals.cumsum(1), (1, 0))
    risk = removed_energy + 2 * variance[:, None] * slopes
    return candidates.gather(1, risk.argmin(1, keepdim=True))[:, 0]


class SoftThreshold(nn.Module):
    """A denoiser that soft-thresholds each wavelet subband.

    Each threshold minimises Stein's unbiased risk estimate (SURE) at the given noise level.

    Args:
        wavelet: The name of an orthogonal wavelet in PyWavelets, such as "haar" or "db2".
        levels: The number of wavelet scales. With 0, the pixels themselves are thresholded.

    Raises:
        InputError: If the wavelet is not orthogonal, or `levels` is negative.
    """

    def __init__(self, wavelet: str = "haar", levels: int = 4) -> None:
        super().__init__()
        self.wavelets = Wavelets(wavelet, levels)

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Denoise (batch, H, W) images. `sigma`, (batch,), is the standard deviation of each real part."""
        coefficients = self.wavelets.forward(noisy)
        return self._shrink(coefficients, self._thresholds(coefficients, sigma))

    def forward_perturbed(self, noisy: Tensor, perturbed: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Denoise `noisy`, and its copies `perturbed`, (K, batch, H, W), at the thresholds of `noisy`."""
        coefficients = self.wavelets.forward(noisy)
        thresholds = self._thresholds(coefficients, sigma)
        responses = [self._shrink(self.wavelets.forward(copy), thresholds) for copy in perturbed]
        return self._shrink(coefficients, thresholds), torch.stack(responses)

    def _thresholds(self, coefficients: Tensor, sigma: Tensor) -> Tensor:
        variance = sigma.square() * (2 if coefficients.is_complex() else 1)
        bands = self.wavelets.subbands(coefficients)
        return self.wavelets.spread([sure_threshold(band, variance) for band in bands], coefficients)

    def _shrink(self, coefficients: Tensor, thresholds: Tensor) -> Tensor:
        return self.wavelets.inverse(soft_threshold(coefficients, thresholds))

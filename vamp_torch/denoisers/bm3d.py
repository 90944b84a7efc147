"""BM3D, after Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans. Image Process. 16(8), 2007."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from vamp_torch.denoisers.block_matching import BLOCK, match_blocks, tiles
from vamp_torch.devices import WithoutTF32

_GROUP = 16
# The paper takes a step of 3 and a radius of 19: twice the cost or more, for about 0.1 dB on MR images.
_STEP = 4
_SEARCH_RADIUS = 12
_THRESHOLD = 2.7
_KAISER_BETA = 2.0
# The smallest square that holds a whole group of distinct blocks.
_SMALLEST_SIDE = BLOCK + math.isqrt(_GROUP) - 1
# A CPU is fastest on one item at a time, which stays in cache.
_ACCELERATOR_BATCH = 16


class BM3D(nn.Module):
    """Block matching and 3-D filtering (Dabov et al. 2007), as a denoiser with no weights and no gradient.

    A hard-thresholding stage is followed by a Wiener filter that its result guides. Every group holds 16
    blocks, however unlike they are, so no shape depends on the data. Complex blocks are matched on both parts
    together. Each group is rotated to zero mean phase before its two parts are filtered, which leaves only
    noise in the imaginary part where the phase is smooth.
    """

    def __init__(self) -> None:
        super().__init__()
        self.basic = _Stage(_wavelet_matrix("bior1.5", BLOCK), _hard_threshold_gain)
        from scipy.fft import dct  # slow to import

        self.final = _Stage(dct(np.eye(BLOCK), axis=0, norm="ortho"), _wiener_gain)

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Denoise (batch, H, W), real or complex; `sigma`, (batch,), is the deviation of each real part."""
        return self._denoise(noisy[None], sigma)[0]

    def forward_perturbed(self, noisy: Tensor, perturbed: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Denoise `noisy`, and its copies `perturbed`, (K, batch, H, W), in the groups matched on `noisy`."""
        denoised = self._denoise(torch.cat([noisy[None], perturbed]), sigma)
        return denoised[0], denoised[1:]

    @torch.no_grad()
    def _denoise(self, copies: Tensor, sigma: Tensor) -> Tensor:
        height, width = copies.shape[-2:]
        images = torch.stack([copies.real, copies.imag], 2) if copies.is_complex() else copies[:, :, None]

        # The stages work in units of sigma. A floor at the rounding error keeps that finite at sigma = 0.
        precision = torch.finfo(images.dtype)
        floor = (precision.eps * images[0].abs().amax((1, 2, 3))).clamp(min=precision.tiny)
        unit = floor.maximum(torch.as_tensor(sigma).to(floor))[:, None, None, None]
        images = _repeat_if_small(images / unit)

        chunks = images.split(1 if images.is_cpu else _ACCELERATOR_BATCH, dim=1)
        images = torch.cat([self.final(chunk, self.basic(chunk, chunk)) for chunk in chunks], dim=1)
        images = images[..., :height, :width] * unit
        return torch.complex(*images.unbind(2)) if copies.is_complex() else images[:, :, 0]


class _Stage(nn.Module):
    """Grouping, collaborative filtering and aggregation, for noise of unit variance."""

    analysis: Tensor
    synthesis: Tensor
    haar: Tensor
    window: Tensor

    def __init__(self, transform: np.ndarray, gain: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.gain = gain
        analysis = np.kron(transform, transform).T
        kaiser = np.kaiser(BLOCK, _KAISER_BETA)
        window = np.kron(kaiser, kaiser)
        constants = {
            "analysis": analysis,
            "synthesis": np.linalg.inv(analysis) * window,
            "haar": _wavelet_matrix("haar", _GROUP),
            "window": window,
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.from_numpy(value).float(), persistent=False)

    def forward(self, noisy: Tensor, pilot: Tensor) -> Tensor:
        """Filter (copies, batch, parts, H, W) with gains from `pilot`, whose first copy sets the groups."""
        total, weight = torch.zeros_like(noisy), torch.zeros_like(noisy)
        for rows, columns in tiles(noisy, _STEP, _SEARCH_RADIUS):
            region = (..., rows.pixels, columns.pixels)
            with WithoutTF32():  # near ties would otherwise fall differently on a GPU
                groups = match_blocks(pilot[0][region], rows, columns, _GROUP)
            for copy in range(len(noisy)):
                pilot_tile = None if pilot is noisy else pilot[copy][region]
                tile_total, tile_weight = self._filter(noisy[copy][region], pilot_tile, groups)
                total[copy][region].add_(tile_total)
                weight[copy][region].add_(tile_weight)
        return total / weight

    def _filter(self, tile: Tensor, pilot: Tensor | None, groups: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sum of a tile's filtered blocks at each pixel, and the sum of their weights."""
        guide = _gather(tile if pilot is None else pilot, groups) @ self.analysis
        across = self._transform_across_blocks(guide)
        guide = across @ guide
        spectra = guide if pilot is None else across @ (_gather(tile, groups) @ self.analysis)
        gain = self.gain(guide)
        filtered = across.mT @ spectra.mul_(gain)
        # A group counts in inverse proportion to the noise that it lets through.
        weights = 1 / gain.mul_(gain).sum((1, 2), keepdim=True).clamp(min=1)
        estimates = filtered.mul_(weights) @ self.synthesis
        return _add_up(estimates, groups, tile), _add_up(
            weights * self.window.expand_as(groups), groups, tile
        )

    def _transform_across_blocks(self, spectra: Tensor) -> Tensor:
        """An orthogonal matrix per group: the Haar transform, with a turn to zero mean phase if complex."""
        if spectra.shape[1] == _GROUP:
            return self.haar.expand(len(spectra), -1, -1)
        real, imaginary = spectra[..., 0].unflatten(1, (_GROUP, 2)).sum(1).unbind(1)
        phase = torch.atan2(imaginary, real)
        turn = torch.stack([phase.cos(), phase.sin(), -phase.sin(), phase.cos()], dim=1).view(-1, 2, 2)
        return torch.kron(self.haar[None], turn)


def _gather(tile: Tensor, groups: Tensor) -> Tensor:
    return tile.flatten().index_select(0, groups.flatten()).view_as(groups)


def _add_up(values: Tensor, groups: Tensor, tile: Tensor) -> Tensor:
    return tile.new_zeros(tile.numel()).scatter_add_(0, groups.flatten(), values.flatten()).view_as(tile)


def _hard_threshold_gain(spectra: Tensor) -> Tensor:
    return spectra.abs().gt_(_THRESHOLD)


def _wiener_gain(spectra: Tensor) -> Tensor:
    power = spectra * spectra
    return power.div_(power + 1)


def _wavelet_matrix(wavelet: str, size: int) -> np.ndarray:
    """The full periodic decomposition, mean first, with unit rows so that the noise keeps its variance."""
    import pywt

    coarse = np.eye(size)
    details: list[np.ndarray] = []
    while len(coarse) > 1:
        coarse, detail = pywt.dwt(coarse, wavelet, mode="periodization", axis=0)
        details.insert(0, detail)
    matrix = np.concatenate([coarse, *details])
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def _repeat_if_small(images: Tensor) -> Tensor:
    for axis in (-2, -1):
        if (length := images.shape[axis]) < _SMALLEST_SIDE:
            images = images.index_select(axis, torch.arange(_SMALLEST_SIDE, device=images.device) % length)
    return images

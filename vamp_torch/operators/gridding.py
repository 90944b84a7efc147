"""The non-uniform FFT, by Kaiser-Bessel gridding on a twofold grid (Beatty et al. 2005)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from vamp_torch.batch import safe_ratio
from vamp_torch.operators.fft import centre_crop

_WIDTH = 5  # cells of the fine grid
_BETA = math.pi * (0.75**2 * _WIDTH**2 - 0.8) ** 0.5
_DENSITY_STEPS = 8
_MOST_PRODUCTS = 2**21  # of a tap and a sample at a time, in each item


class Gridding(nn.Module):
    """Between (batch, channels, H, W) images and their spectra at (batch or 1, samples, 2) `points`."""

    cells: Tensor
    taps: Tensor
    correction: Tensor

    def __init__(self, points: Tensor, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape, self.fine = shape, (2 * shape[0], 2 * shape[1])
        # Axes: row or column, tap, item, sample.
        places = 2 * points.permute(2, 0, 1)[:, None].contiguous()
        cells = (places - _WIDTH / 2).ceil() + torch.arange(_WIDTH, device=points.device)[:, None, None]
        radicand = (1 - (2 / _WIDTH * (cells - places)).square()).clamp(min=1e-12)
        self.register_buffer("taps", torch.i0(_BETA * radicand.sqrt()) / _kernel_spectrum_at_zero())
        rows, columns = (cells[axis].long() % size for axis, size in enumerate(self.fine))
        self.register_buffer("cells", torch.stack([rows * self.fine[1], columns]))
        self.register_buffer("correction", _correction(shape, points), persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        """(batch, channels, samples)."""
        rows, columns = self.shape
        padded = functional.pad(images * self.correction, (0, columns, 0, rows))
        spectra = torch.fft.fft2(padded.roll((-(rows // 2), -(columns // 2)), (2, 3)))
        return _complex(self._interpolate(_real(spectra.flatten(2))))

    def adjoint(self, samples: Tensor) -> Tensor:
        spectra = _complex(self._spread(_real(samples))).unflatten(2, self.fine)
        images = centre_crop(torch.fft.fftshift(torch.fft.ifft2(spectra, norm="forward"), (2, 3)), self.shape)
        return images * self.correction

    def density_weights(self, measured: Tensor) -> Tensor:
        """Each sample's area, in cells of a full Cartesian grid (Pipe and Menon 1999).

        Across a gap it stops growing at about 1.4, so the weights of a sparse scan act like a mask.
        """
        weights = measured.to(self.taps)[..., None]
        for _ in range(_DENSITY_STEPS):
            weights = safe_ratio(weights, 4 * self._interpolate(self._spread(weights)))
        return weights[..., 0]

    def _interpolate(self, grid: Tensor) -> Tensor:
        """From (batch, cells, channels) to (batch, samples, channels). Whole rows gather fastest."""
        flat = grid.flatten(0, 1)
        parts = [
            flat.index_select(0, cells.flatten()).unflatten(0, cells.shape).mul_(taps).sum(0)
            for _, cells, taps in self._neighbours(len(grid), grid.shape[2])
        ]
        return torch.cat(parts, 1)

    def _spread(self, samples: Tensor) -> Tensor:
        batch, _, channels = samples.shape
        grid = samples.new_zeros(batch * math.prod(self.fine), channels)
        for part, cells, taps in self._neighbours(batch, channels):
            grid.index_add_(0, cells.flatten(), (taps * samples[:, part]).flatten(0, 2))
        return grid.unflatten(0, (batch, -1))

    def _neighbours(self, batch: int, channels: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For some samples at a time, the (25, batch, samples) cells around them, and the taps of those."""
        size = math.prod(self.fine)
        starts = torch.arange(0, batch * size, size, device=self.cells.device)[:, None]
        rows, columns = self.cells[0] + starts, self.cells[1]
        count = max(1, _MOST_PRODUCTS // (_WIDTH**2 * channels))
        for first in range(0, rows.shape[-1], count):
            part = slice(first, first + count)
            cells = rows[:, None, :, part] + columns[..., part]
            taps = self.taps[0, :, None, :, part] * self.taps[1, ..., part]
            yield part, cells.flatten(0, 1), taps.flatten(0, 1)[..., None]


def _correction(shape: tuple[int, int], like: Tensor) -> Tensor:
    """Undoes the kernel's shading, and makes the transform orthonormal on a full grid."""
    factors = {}
    for size in dict.fromkeys(shape):
        places = torch.arange(-(size // 2), size - size // 2, device=like.device, dtype=like.dtype)
        root = (_BETA**2 - (math.pi * _WIDTH / (2 * size) * places).square()).sqrt()
        factors[size] = _kernel_spectrum_at_zero() / (_WIDTH * size**0.5) * root / root.sinh()
    return factors[shape[0]][:, None] * factors[shape[1]]


def _kernel_spectrum_at_zero() -> float:
    return _WIDTH * math.sinh(_BETA) / _BETA


def _real(array: Tensor) -> Tensor:
    """Complex (batch, channels, n) as real (batch, n, 2 channels)."""
    return torch.view_as_real(array.mT.contiguous().resolve_conj()).flatten(2)


def _complex(array: Tensor) -> Tensor:
    return torch.view_as_complex(array.unflatten(2, (-1, 2))).mT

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


class Gridding(nn.Module):
    """Between (batch, channels, H, W) images and their spectra at (batch or 1, samples, 2) `points`."""

    cells: Tensor
    taps: Tensor

    def __init__(self, points: Tensor, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape, self.fine = shape, (2 * shape[0], 2 * shape[1])
        # Axes: row or column, tap, item, sample.
        places = 2 * points.permute(2, 0, 1)[:, None]
        cells = (places - _WIDTH / 2).ceil() + torch.arange(_WIDTH, device=points.device)[:, None, None]
        radicand = (1 - (2 / _WIDTH * (cells - places)).square()).clamp(min=1e-12)
        self.register_buffer("taps", torch.i0(_BETA * radicand.sqrt()) / _kernel_spectrum_at_zero())
        rows, columns = (cells[axis].long() % size for axis, size in enumerate(self.fine))
        self.register_buffer("cells", torch.stack([rows * self.fine[1], columns]))

    def forward(self, images: Tensor) -> Tensor:
        """(batch, channels, samples)."""
        rows, columns = self.shape
        padded = functional.pad(images * self._correction(images), (0, columns, 0, rows))
        spectra = torch.fft.fft2(padded.roll((-(rows // 2), -(columns // 2)), (2, 3)))
        return _complex(self._interpolate(_real(spectra.flatten(2))))

    def adjoint(self, samples: Tensor) -> Tensor:
        spectra = _complex(self._spread(_real(samples))).unflatten(2, self.fine)
        images = centre_crop(torch.fft.fftshift(torch.fft.ifft2(spectra, norm="forward"), (2, 3)), self.shape)
        return images * self._correction(images)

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
        flat, total = grid.flatten(0, 1), grid.new_zeros(())
        for cells, taps in self._neighbours(len(grid)):
            total = torch.addcmul(total, flat.index_select(0, cells), taps)
        return total.unflatten(0, (len(grid), -1))

    def _spread(self, samples: Tensor) -> Tensor:
        flat = samples.flatten(0, 1)
        grid = samples.new_zeros(len(samples) * math.prod(self.fine), samples.shape[2])
        for cells, taps in self._neighbours(len(samples)):
            grid.index_add_(0, cells, flat * taps)
        return grid.unflatten(0, (len(samples), -1))

    def _neighbours(self, batch: int) -> Iterator[tuple[Tensor, Tensor]]:
        starts = math.prod(self.fine) * torch.arange(batch, device=self.cells.device)[:, None]
        for rows, row_taps in zip(self.cells[0] + starts, self.taps[0], strict=True):
            for columns, column_taps in zip(self.cells[1], self.taps[1], strict=True):
                yield (rows + columns).flatten(), (row_taps * column_taps).expand(batch, -1).reshape(-1, 1)

    def _correction(self, like: Tensor) -> Tensor:
        """Undoes the kernel's shading, and makes the transform orthonormal on a full grid."""
        factors = []
        for size in self.shape:
            places = (torch.arange(size, device=like.device, dtype=like.real.dtype) - size // 2) / (2 * size)
            root = (_BETA**2 - (math.pi * _WIDTH * places).square()).sqrt()
            factors.append(_kernel_spectrum_at_zero() * root / (_WIDTH * root.sinh() * size**0.5))
        return factors[0][:, None] * factors[1]


def _kernel_spectrum_at_zero() -> float:
    return _WIDTH * math.sinh(_BETA) / _BETA


def _real(array: Tensor) -> Tensor:
    """Complex (batch, channels, n) as real (batch, n, 2 channels)."""
    return torch.view_as_real(array.mT.contiguous().resolve_conj()).flatten(2)


def _complex(array: Tensor) -> Tensor:
    return torch.view_as_complex(array.unflatten(2, (-1, 2))).mT

"""A = F S, with F the Fourier transform along a trajectory."""

import copy
from typing import Self

import torch
from torch import Tensor

from vamp_torch.batch import as_tensor
from vamp_torch.errors import InputError
from vamp_torch.operators.arguments import as_mask, from_pairs, hold, is_learnt
from vamp_torch.operators.base import Operator
from vamp_torch.operators.gridding import Gridding
from vamp_torch.operators.multi_coil import as_maps, coil_views, combine_views, in_live_coils, peak_power


class NonCartesian(Operator):
    """Non-Cartesian sampling, by Kaiser-Bessel gridding with twofold oversampling.

    With the pixel position `r` counted from the centre of the image,

        y(k) = sum over r of S(r) x(r) exp(-2 pi i (k0 r0 / H + k1 r1 / W)) / sqrt(H W)

    The samples are (batch, coils, shots, samples) with `maps`, and (batch, shots, samples) without. Solvers
    apply density compensation themselves, so give them the samples as measured.

    Args:
        trajectory: The positions `k` in cycles per field of view, as (shots, samples, 2) or (batch, shots,
            samples, 2). An `nn.Parameter` becomes a parameter of the operator.
        matrix: The image size, (H, W).
        maps: Sensitivity maps, as for `MultiCoil`.
        mask: 1 for the measured samples, as (shots, samples) or (batch, shots, samples).
        real: Whether images are real tensors.
        cg_steps: The most conjugate-gradient steps in one linear stage.
        cg_tolerance: The relative residual at which those steps stop.

    Attributes:
        live_coils: None, or the coils that are not padding, as for `MultiCoil`.

    Raises:
        InputError: If the shapes do not fit each other, or the mask holds fractions.

    Example:
        >>> import torch, vamp_torch
        >>> angles, radii = torch.arange(12) * torch.pi / 12, torch.arange(-16, 16, 0.5)
        >>> spokes = torch.view_as_real(torch.polar(radii, angles[:, None]))  # (shots, samples, 2)
        >>> vamp_torch.NonCartesian(spokes, (32, 32))(torch.rand(1, 32, 32) + 0j).shape
        torch.Size([1, 12, 64])
    """

    trajectory: Tensor
    maps: Tensor | None
    weights: Tensor
    kernel: Tensor | None
    live_coils: Tensor | None

    def __init__(
        self,
        trajectory: Tensor,
        matrix: tuple[int, int],
        maps: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        real: bool = False,
        cg_steps: int = 10,
        cg_tolerance: float = 1e-4,
    ) -> None:
        super().__init__(cg_steps=cg_steps, cg_tolerance=cg_tolerance)
        points = as_tensor(trajectory)
        if points.ndim not in (3, 4) or points.shape[-1] != 2 or points.is_complex():
            raise InputError(
                f"The trajectory has shape {tuple(points.shape)} and type {points.dtype}. "
                "Give a real array of (shots, samples, 2) or (batch, shots, samples, 2)."
            )
        self.matrix, self.real, self.is_weighted = (int(matrix[0]), int(matrix[1])), real, False
        hold(self, "trajectory", points if is_learnt(points) else _as_batch(points))
        hold(self, "maps", None if maps is None else as_maps(maps))
        if self._maps is not None and self._maps.shape[-2:] != self.matrix:
            raise InputError(
                f"Sensitivity maps of shape {tuple(self._maps.shape)} do not fit a matrix of {self.matrix}. "
                "Give maps of that size."
            )
        ones = torch.ones_like(_as_batch(points)[..., 0])
        self.register_buffer("weights", ones if mask is None else ones * as_mask(mask).to(ones))
        self.register_buffer("kernel", None, persistent=False)
        self.register_buffer("live_coils", None, persistent=False)
        self.gridding = None if is_learnt(points) else self._new_gridding()

    @property
    def _maps(self) -> Tensor | None:
        """Learnt maps are held as they were given, which may be in pairs."""
        return None if self.maps is None else from_pairs(self.maps)

    def forward(self, image: Tensor) -> Tensor:
        samples = self.transform(self._views(image))
        return samples[:, 0] if self.maps is None else samples

    def adjoint(self, data: Tensor) -> Tensor:
        data = self.as_samples(data)
        return self._combined(self.grid(data[:, None] if self.maps is None else data))

    def normal(self, image: Tensor) -> Tensor:
        return self._combined(self.convolve(self._views(image)))

    def transform(self, views: Tensor) -> Tensor:
        """`forward` without the maps, for (batch, coils, H, W)."""
        return self._gridding()(views).unflatten(2, self.weights.shape[1:]) * self.weights.sqrt()[:, None]

    def grid(self, data: Tensor) -> Tensor:
        """The adjoint of `transform`."""
        return self._gridding().adjoint((data * self.weights.sqrt()[:, None]).flatten(2))

    def convolve(self, views: Tensor) -> Tensor:
        """`grid` after `transform`, as a Toeplitz product."""
        rows, columns = self.matrix
        spectra = torch.fft.fft2(views, (2 * rows, 2 * columns)) * self.transfer()[:, None]
        return torch.fft.ifft2(spectra)[..., :rows, :columns]

    def transfer(self) -> Tensor:
        """The spectrum of the point spread function on a twofold grid, in the FFT's order."""
        if self.kernel is not None:
            return self.kernel
        rows, columns = self.matrix
        doubled = Gridding(2 * _as_batch(self.trajectory).flatten(1, 2), (2 * rows, 2 * columns))
        spread = doubled.adjoint(self.weights.flatten(1)[:, None] + 0j)[:, 0] * (2 / (rows * columns) ** 0.5)
        kernel = torch.fft.fft2(torch.fft.ifftshift(spread, (1, 2))).real.contiguous()
        # One that was made without autograd would cut the trajectory's gradient in later calls.
        self.kernel = None if self.gridding is None or self.trajectory.requires_grad else kernel
        return kernel

    def as_samples(self, data: Tensor) -> Tensor:
        data = from_pairs(data, axes=3 if self.maps is None else 4)
        shape = (*(() if self._maps is None else self._maps.shape[-3:-2]), *self.weights.shape[1:])
        if data.shape[1:] != shape or len(self.weights) not in (1, len(data)):
            raise InputError(
                f"K-space of shape {tuple(data.shape)} does not fit the trajectory and maps. "
                f"Give a batch of items of shape {shape}."
            )
        return data

    def measured(self, data: Tensor) -> Tensor:
        data = self.as_samples(data)
        return in_live_coils(self._for(data, self.weights > 0).expand(data.shape), self.live_coils)

    def sample_distances(self, data: Tensor) -> Tensor:
        points = _as_batch(self.trajectory)
        parts = [2 / size * part for size, part in zip(self.matrix, points.unbind(-1), strict=True)]
        return self._for(data, torch.stack(parts).norm(dim=0))

    def density_weighted(self, data: Tensor) -> tuple[Self, Tensor]:
        """Unweighted, the crowded centre of k-space would leave the linear stage badly conditioned."""
        # A learnt trajectory stands still for the length of a solve.
        fixed = self._along(_as_batch(self.trajectory).clone()) if self.gridding is None else self
        weighted = fixed if fixed.is_weighted else fixed.with_density_weights()
        return weighted, weighted._for(data, weighted.weights)

    def normal_gain(self, backprojection: Tensor) -> Tensor:
        ones = backprojection.real.new_ones(len(backprojection))
        return ones if self._maps is None else ones * peak_power(self._maps)

    def with_density_weights(self) -> Self:
        weighted = self.with_maps(self.maps)
        with torch.no_grad():
            weighted.weights = self._gridding().density_weights(self.weights.flatten(1)).view_as(self.weights)
        weighted.kernel, weighted.is_weighted = None, True
        return weighted

    def with_maps(self, maps: Tensor | None) -> Self:
        """A copy that shares everything else."""
        other = copy.copy(self)
        hold(other, "maps", maps)
        return other

    def of_items(self, items: list[int]) -> Self:
        """For some of the batch, each of which has its own trajectory."""
        if items == list(range(len(self.weights))):
            return self
        other = self._along(self.trajectory[items]).with_maps(None if self.maps is None else self.maps[items])
        other.weights = self.weights[items]
        other.live_coils = None if self.live_coils is None else self.live_coils[items]
        return other

    def _along(self, trajectory: Tensor) -> Self:
        other = copy.copy(self)
        hold(other, "trajectory", trajectory)
        other._modules, other.kernel = {}, None
        other.gridding = other._new_gridding()
        return other

    def _gridding(self) -> Gridding:
        return self._new_gridding() if self.gridding is None else self.gridding

    def _new_gridding(self) -> Gridding:
        return Gridding(_as_batch(self.trajectory).flatten(1, 2), self.matrix)

    def _views(self, image: Tensor) -> Tensor:
        image = from_pairs(image)
        if image.shape[-2:] != self.matrix or (self.maps is None and image.ndim != 3):
            raise InputError(
                f"Images of shape {tuple(image.shape)} do not fit a matrix of {self.matrix}. "
                "Give a batch of images of that size."
            )
        return image[:, None] + 0j if self._maps is None else coil_views(self._maps, image)

    def _combined(self, views: Tensor) -> Tensor:
        image = views[:, 0] if self._maps is None else combine_views(self._maps, views)
        return image.real if self.real else image

    def _for(self, data: Tensor, by_sample: Tensor) -> Tensor:
        return by_sample[:, None] if from_pairs(data).ndim == 4 else by_sample


def _as_batch(points: Tensor) -> Tensor:
    return (points[None] if points.ndim == 3 else points).to(torch.promote_types(points.dtype, torch.float32))

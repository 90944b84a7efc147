"""ESPIRiT's eigenvector maps (Uecker et al., Magn Reson Med 71:990, 2014)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from vamp_torch.batch import energy, per_item, times
from vamp_torch.calibration.coils import coils_in_use, unit_maps
from vamp_torch.operators.fft import centre_crop, shape_within

LARGEST_KERNEL = 6
_WINDOW = 32  # samples a side
_LOADING = 5e-5
_FOLD_FROM, _FOLD_BY = 0.5, 0.9  # the eigenvalues between which the second set fades in
_SQUARINGS, _POWER_STEPS = 4, 7


def kernel_for(centre: Sequence[int]) -> tuple[int, int]:
    """A third of the full centre. With less room to slide, a kernel cannot tell two folded layers apart."""
    rows, columns = (min(LARGEST_KERNEL, max(2, (side + 2) // 3)) for side in centre)
    return rows, columns


def eigenvector_maps(
    kspace: Tensor, measured: Tensor, noise_variance: Tensor, kernel: tuple[int, int]
) -> tuple[Tensor, Tensor, Tensor]:
    """Two orthonormal sets of maps of arbitrary phase, for k-space of (batch, views, coils, H, W).

    The second's weights are (batch, H, W), and one where a pixel holds two places' signal.
    """
    projector = _signal_projector(kspace, measured, noise_variance, kernel)
    kspace = kspace[:, 0]
    rows, columns = (_shifts(size, taps, kspace) for size, taps in zip(kspace.shape[2:], kernel, strict=True))
    along_columns = torch.einsum("nciadjb,xab->ncidjx", projector, columns)
    operators = torch.einsum("yij,ncidjx->nyxcd", rows, along_columns).flatten(0, 2).contiguous()
    first, second = _leading_eigenvectors(operators)
    value = (second.conj() * (operators @ second)).sum(1).real
    first, second = (
        part.view(len(kspace), -1, kspace.shape[1]).mT.view_as(kspace) for part in (first, second)
    )
    weight = ((value - _FOLD_FROM) / (_FOLD_BY - _FOLD_FROM)).clamp(0, 1)
    return unit_maps(first), unit_maps(second), weight.view(measured.shape)


def _signal_projector(
    kspace: Tensor, measured: Tensor, noise_variance: Tensor, kernel: tuple[int, int]
) -> Tensor:
    """The calibration matrix's singular vectors, with a smooth step in place of a cut.

    The step lies at the largest singular value that the noise would give. It needs no decomposition.
    """
    window = shape_within(measured, _WINDOW)
    complete = centre_crop(measured, window).unfold(1, kernel[0], 1).unfold(2, kernel[1], 1).flatten(3).all(3)
    patches = centre_crop(kspace, window).unfold(3, kernel[0], 1).unfold(4, kernel[1], 1)
    patches = (patches * complete[:, None, None, :, :, None, None]).permute(0, 2, 5, 6, 1, 3, 4)
    columns = patches.flatten(4).flatten(1, 3)
    gram = columns @ columns.mH
    sides = kspace.shape[1] * complete.sum((1, 2)), kernel[0] * kernel[1] * coils_in_use(kspace)
    noise_edge = noise_variance * (sides[0].float().sqrt() + sides[1].float().sqrt()).square()
    loading = noise_edge + _LOADING * energy(gram).sqrt() + torch.finfo(gram.dtype).eps
    loaded = gram + per_item(loading, gram) * torch.eye(
        gram.shape[1], dtype=torch.float32, device=gram.device
    )
    soft = torch.cholesky_solve(gram, torch.linalg.cholesky_ex(loaded).L)  # s^2 / (s^2 + loading)
    squared = soft @ soft
    return torch.baddbmm(squared, squared, soft, beta=3, alpha=-2).reshape(-1, *2 * patches.shape[1:4])


def _shifts(size: int, taps: int, like: Tensor) -> Tensor:
    """(size, taps, taps): the phase, at each pixel, of the step between two taps, over the number of taps."""
    positions = torch.arange(-(size // 2), size - size // 2, dtype=torch.float32, device=like.device)
    offsets = torch.arange(taps, device=like.device)
    steps = positions[:, None, None] * (offsets[:, None] - offsets)
    return torch.exp(2j * torch.pi / size * steps).to(like) / taps


def _leading_eigenvectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The first two, as columns. Power iteration on a high power finds them much sooner than `eigh`."""
    powers = times(1 / _diagonal(matrices).amax(1).clamp(min=torch.finfo(matrices.dtype).eps), matrices)
    for _ in range(_SQUARINGS):
        powers = powers @ powers
    powers = times(1 / _diagonal(powers).amax(1).clamp(min=torch.finfo(matrices.dtype).tiny), powers)
    first = _iterated(powers)
    rest = torch.baddbmm(powers, powers @ first, first.mH, alpha=-1)
    second = _iterated(times(1 / _diagonal(rest).amax(1).clamp(min=torch.finfo(matrices.dtype).eps), rest))
    return first, _unit(second - first * (first.mH @ second))


def _iterated(matrices: Tensor) -> Tensor:
    """For matrices whose largest eigenvalue lies between one and their size."""
    vectors = matrices.take_along_dim(_diagonal(matrices).argmax(1)[:, None, None], 2)
    for _ in range(_POWER_STEPS):
        vectors = matrices @ vectors
    return _unit(vectors)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).real


def _unit(vectors: Tensor) -> Tensor:
    return times(energy(vectors).clamp(min=torch.finfo(vectors.dtype).tiny).rsqrt(), vectors)

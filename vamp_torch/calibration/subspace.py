"""ESPIRiT's eigenvector maps (Uecker et al., Magn Reson Med 71:990, 2014), for one item."""

import torch
from torch import Tensor

_LARGEST_KERNEL = 6
_LOADING = 5e-5
_SQUARINGS = 7


def eigenvector_maps(kspace: Tensor, measured: Tensor, centre: tuple[int, int]) -> Tensor:
    """Unit maps of arbitrary phase on the grid of (coils, H, W) k-space, given the full centre's shape."""
    # A kernel needs room to slide, so it takes about half of a short side.
    height, width = (min(_LARGEST_KERNEL, (2 * side + 7) // 5) for side in centre)
    complete = measured.unfold(0, height, 1).unfold(1, width, 1).flatten(2).all(2)
    patches = kspace.unfold(1, height, 1).unfold(2, width, 1).permute(1, 2, 0, 3, 4)[complete]
    projector = _signal_projector(patches.flatten(1)).reshape(2 * patches.shape[1:])
    rows, columns = _shifts(kspace.shape[1], height, kspace), _shifts(kspace.shape[2], width, kspace)
    operators = torch.einsum("yij,cidjx->yxcd", rows, torch.einsum("ciadjb,xab->cidjx", projector, columns))
    return _leading_eigenvectors(operators.flatten(0, 1).contiguous()).mT.reshape(kspace.shape)


def _signal_projector(patches: Tensor) -> Tensor:
    """The calibration matrix's singular vectors, weighted by s^2 / (s^2 + loading) in place of a cut.

    The eigenvectors then depend only on 1 / (s^2 + loading). Noise adds its power to every s^2, so it
    raises the threshold by itself, and no singular value has to be computed.
    """
    gram = patches.mT @ patches.conj()
    loaded = gram.clone()
    loaded.diagonal().add_(_LOADING * torch.view_as_real(gram).norm() + torch.finfo(gram.dtype).eps)
    return torch.cholesky_solve(gram, torch.linalg.cholesky_ex(loaded).L)


def _shifts(size: int, taps: int, like: Tensor) -> Tensor:
    """(size, taps, taps): the phase, at each pixel, of the step between two of the kernel's taps."""
    positions = (torch.arange(size, device=like.device) - size // 2) / size
    offsets = torch.arange(taps, device=like.device)
    return torch.exp(2j * torch.pi * positions[:, None, None] * (offsets[:, None] - offsets)).to(like)


def _leading_eigenvectors(matrices: Tensor) -> Tensor:
    """Repeated squaring leaves v v^H, several times sooner than `eigh` finds it."""
    for _ in range(_SQUARINGS):
        trace = matrices.diagonal(dim1=1, dim2=2).real.sum(1).clamp(min=torch.finfo(matrices.dtype).eps)
        matrices = matrices * trace.reciprocal()[:, None, None]
        matrices = matrices @ matrices
    largest, column = matrices.diagonal(dim1=1, dim2=2).real.max(1)
    vectors = matrices.take_along_dim(column[:, None, None], 2)[..., 0]
    return vectors * largest.clamp(min=torch.finfo(matrices.dtype).eps).rsqrt()[:, None]

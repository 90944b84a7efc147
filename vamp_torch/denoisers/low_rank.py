"""Filters across the frames of a series, in blocks of pixels whose time courses have a low rank."""

import torch
from torch import Tensor
from torch.nn import functional

_LOADING = 1e-6  # of a block's energy, which keeps a noise-free one solvable


def low_rank_filter(
    noisy: Tensor, pilot: Tensor, side: int, shift: tuple[int, int], threshold: float, power: int = 1
) -> Tensor:
    """Wiener-filter series of (batch, frames, H, W), or with coils before H, in units of sigma.

    In each block of `side` x `side`, a temporal component with energy e in `pilot` keeps the share
    (e / (e + t)) ** `power`. Noise alone gives energies up to 2 (side + sqrt(frames))^2, and t is `threshold`
    times that. Triangular solves do it, since on CUDA `eigh` and `cholesky_solve` wait for the host.
    Gradients pass `noisy` alone.
    """
    frames, blocks = noisy.shape[1], _to_blocks(noisy, side, shift)
    with torch.autocast(noisy.device.type, enabled=False):
        guide = (blocks if pilot is noisy else _to_blocks(pilot, side, shift)).detach()
        gram = guide @ guide.mH
        loading = 2 * threshold * (side + frames**0.5) ** 2 + _LOADING * gram.diagonal(
            dim1=1, dim2=2
        ).real.sum(1)
        identity = torch.eye(frames, dtype=loading.dtype, device=noisy.device)
        factors = torch.linalg.cholesky_ex(gram + loading[:, None, None] * identity).L
        halfway = torch.linalg.solve_triangular(factors, gram, upper=False)
        shares = torch.linalg.solve_triangular(factors.mH, halfway, upper=True).matrix_power(power)
        return _from_blocks(shares @ blocks, side, shift, noisy)


def local_low_rank(noisy: Tensor, step: int) -> Tensor:
    """The mean over two grids of 8 x 8 blocks, which move at each `step` to hide their edges."""
    shifts = (((3 * step + half) % 8, (5 * step + half) % 8) for half in (0, 4))
    first, second = (low_rank_filter(noisy, noisy, 8, shift, 0.15, power=2) for shift in shifts)
    return (first + second) / 2


def _to_blocks(series: Tensor, side: int, shift: tuple[int, int]) -> Tensor:
    """(blocks, frames, values)."""
    below, right = (-(size + before) % side for size, before in zip(series.shape[-2:], shift, strict=True))
    padded = functional.pad(series, (shift[1], right, shift[0], below))
    split = padded.reshape(
        *series.shape[:2], -1, padded.shape[-2] // side, side, padded.shape[-1] // side, side
    )
    return split.permute(0, 3, 5, 1, 2, 4, 6).flatten(4).flatten(0, 2)


def _from_blocks(blocks: Tensor, side: int, shift: tuple[int, int], like: Tensor) -> Tensor:
    rows, columns = like.shape[-2:]
    down, across = (-(-(size + before) // side) for size, before in zip((rows, columns), shift, strict=True))
    split = blocks.view(len(like), down, across, like.shape[1], -1, side, side).permute(0, 3, 4, 1, 5, 2, 6)
    padded = split.reshape(*like.shape[:-2], down * side, across * side)
    return padded[..., shift[0] : shift[0] + rows, shift[1] : shift[1] + columns]

"""Batched linear algebra and medians, around the faults that torch's own have on some devices."""

import torch
from torch import Tensor

from vamp_torch.batch import per_item

_LOADING = 1e-4


def hermitian_eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` in double precision. In complex64, CUDA's has silently been wrong (pytorch issue 192483)."""
    values, vectors = torch.linalg.eigh(matrices.to(torch.complex128))
    return values.to(matrices.real.dtype), vectors.to(matrices.dtype)


def solve_positive(matrices: Tensor, targets: Tensor) -> Tensor:
    """matrices^-1 targets, for positive definite matrices.

    By Cholesky, because MKL's batched LU fails or hangs after `torch.set_num_threads`.
    """
    factors, failed = torch.linalg.cholesky_ex(matrices)
    # Rounding can leave a nearly singular matrix indefinite.
    loaded = matrices + _LOADING * torch.diag_embed(matrices.diagonal(dim1=1, dim2=2))
    factors = torch.where(per_item(failed > 0, factors), torch.linalg.cholesky_ex(loaded).L, factors)
    return torch.cholesky_solve(targets, factors)


def invert_positive(matrices: Tensor) -> Tensor:
    identity = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    return solve_positive(matrices, identity.expand_as(matrices))


def median_where(chosen: Tensor, values: Tensor) -> Tensor:
    """The lower median of each item's chosen values, or NaN where there is none."""
    values = torch.where(chosen, values, torch.nan).flatten(1)
    if not torch.are_deterministic_algorithms_enabled():
        return values.nanmedian(1).values
    # That would raise on CUDA. Sorting is slower, and puts NaN last.
    middle = (values.isnan().logical_not().sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(1).values.gather(1, middle)[:, 0]

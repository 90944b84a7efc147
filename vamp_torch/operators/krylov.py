"""Conjugate gradients and Lanczos quadrature, per item and with no transfer to the host."""

from collections.abc import Callable

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, safe_ratio, times

LinearMap = Callable[[Tensor], Tensor]

_SECTIONS, _ROUNDS = 256, 3  # which place an eigenvalue to 24 bits


def conjugate_gradients(
    matrix: LinearMap, start: Tensor, residual: Tensor, *, steps: int, tolerance: float
) -> Tensor:
    """Improve `start`, whose residual is given. An item stops once that has shrunk by `tolerance`."""
    solution, direction, size = start, residual, energy(residual)
    enough = tolerance**2 * size
    for _ in range(steps):
        solution, residual, direction, size = conjugate_gradient_step(
            matrix, solution, residual, direction, size, enough
        )
    return solution


def conjugate_gradient_step(
    matrix: LinearMap, solution: Tensor, residual: Tensor, direction: Tensor, size: Tensor, enough: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The next solution, residual, direction and `size` = |residual|^2. At `enough`, an item rests."""
    mapped = matrix(direction)
    length = safe_ratio(size, inner(direction, mapped)) * (size > enough)
    solution = solution + times(length, direction)
    residual = residual - times(length, mapped)
    size, previous = energy(residual), size
    return solution, residual, residual + times(safe_ratio(size, previous), direction), size


def lanczos_quadrature(matrix: LinearMap, probe: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights, each (batch, steps), such that q^H f(matrix) q / q^H q ~ sum(weights f(nodes))."""
    vector = times(energy(probe).rsqrt(), probe)
    previous, beta = torch.zeros_like(vector), torch.zeros_like(energy(vector))
    alphas, betas = [], []
    for _ in range(steps):
        mapped = matrix(vector)
        alpha = inner(vector, mapped)
        remainder = mapped - times(alpha, vector) - times(beta, previous)
        beta = energy(remainder).sqrt()
        previous, vector = vector, times(safe_ratio(torch.ones_like(beta), beta), remainder)
        alphas.append(alpha)
        betas.append(beta)
    diagonal, beside = torch.stack(alphas, 1), torch.stack(betas, 1)
    norm = (diagonal.abs().amax(1) + 2 * beside.amax(1)).clamp(min=1e-30)[:, None]
    nodes, weights = _gauss_rule(diagonal / norm, (beside[:, :-1] / norm).square().clamp(min=1e-30))
    return nodes * norm, weights


def _gauss_rule(diagonal: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, and the squares of their vectors' first entries. `eigh` would wait for the host.

    The matrices are tridiagonal, with eigenvalues in [0, 1] and these `squares` beside the diagonal.
    """
    size = diagonal.shape[1]
    ranks = torch.arange(size, device=diagonal.device)
    # Lanczos finds some eigenvalues twice, and the weights need them apart.
    nodes = _eigenvalues(diagonal, squares) * (1 + 3e-7 * ranks) + 1e-12 * ranks
    if size == 1:
        return nodes, torch.ones_like(nodes)
    # The eigenvalues without the first row and column lie between the nodes, and fix the weights.
    between = _eigenvalues(diagonal[:, 1:], squares[:, 1:]).clamp(nodes[:, :-1], nodes[:, 1:])
    others = torch.where(ranks[:-1] < ranks[:, None], nodes[:, None, :-1], nodes[:, None, 1:])
    return nodes, ((nodes[..., None] - between[:, None]) / (nodes[..., None] - others)).prod(2)


def _eigenvalues(diagonal: Tensor, squares: Tensor) -> Tensor:
    """In rising order. As many lie below x as the matrix less x has negative pivots (Sturm's count)."""
    ranks = torch.arange(diagonal.shape[1], device=diagonal.device)[:, None]
    sections = torch.arange(1, _SECTIONS, device=diagonal.device, dtype=diagonal.dtype)
    low, width = torch.zeros_like(diagonal), 1.0
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        trials = low[..., None] + width * sections
        pivot = diagonal[:, 0, None, None] - trials
        below = (pivot < 0).int()
        for row in range(1, diagonal.shape[1]):
            pivot = diagonal[:, row, None, None] - trials - squares[:, row - 1, None, None] / pivot
            below = below + (pivot < 0)
        low = low + width * (below <= ranks).sum(2)
    return low.cummax(1).values

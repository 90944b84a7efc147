"""Conjugate gradients and Lanczos quadrature, per item and with no transfer to the host.

Each tensor operation here is a kernel launch on a GPU, thousands of times in a solve, so they are kept few.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, per_item, plus_times

LinearMap = Callable[[Tensor], Tensor]

_SECTIONS, _ROUNDS = 256, 3  # which place an eigenvalue to 24 bits


def conjugate_gradients(
    matrix: LinearMap, start: Tensor, residual: Tensor, *, steps: int, tolerance: float
) -> Tensor:
    """Improve `start`, whose residual is given. An item stops once that has shrunk by `tolerance`."""
    if steps < 1:
        return start
    solution, direction, size = start, residual, energy(residual)
    enough = tolerance**2 * size
    for _ in range(steps - 1):
        solution, residual, direction, size = conjugate_gradient_step(
            matrix, solution, residual, direction, size, enough
        )
    # The last step needs no new residual or direction.
    return plus_times(solution, _step_length(direction, matrix(direction), size, enough), direction)


def conjugate_gradient_step(
    matrix: LinearMap, solution: Tensor, residual: Tensor, direction: Tensor, size: Tensor, enough: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The next solution, residual, direction and `size` = |residual|^2. At `enough`, an item rests."""
    mapped = matrix(direction)
    length = _step_length(direction, mapped, size, enough)
    solution = plus_times(solution, length, direction)
    residual = plus_times(residual, length, mapped, sign=-1)
    size, previous = energy(residual), size
    return solution, residual, plus_times(residual, size / _divisor(previous), direction), size


def _step_length(direction: Tensor, mapped: Tensor, size: Tensor, enough: Tensor) -> Tensor:
    return size * (size > enough) / _divisor(inner(direction, mapped))


def _divisor(values: Tensor) -> Tensor:
    """Infinite where `values` are not positive, so that a ratio and its gradient are zero there."""
    return torch.threshold(values, 0, math.inf)


def lanczos_quadrature(matrix: LinearMap, probe: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights, each (batch, steps), such that q^H f(matrix) q / q^H q ~ sum(weights f(nodes))."""
    remainder, beta = probe, energy(probe).sqrt()
    vector, alphas, betas = torch.zeros_like(probe), [], []
    for _ in range(steps):
        previous, vector = vector, remainder * per_item(_divisor(beta).reciprocal(), remainder)
        mapped = matrix(vector)
        alpha = inner(vector, mapped)
        remainder = plus_times(plus_times(mapped, alpha, vector, sign=-1), beta, previous, sign=-1)
        beta = energy(remainder).sqrt()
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
    ranks = torch.arange(size, device=diagonal.device, dtype=diagonal.dtype)
    eigenvalues, of_the_rest = _eigenvalues(diagonal, squares).unbind(1)
    # Lanczos finds some eigenvalues twice, and the weights need them apart.
    nodes = eigenvalues * (1 + 3e-7 * ranks) + 1e-12 * ranks
    if size == 1:
        return nodes, torch.ones_like(nodes)
    # The eigenvalues without the first row and column lie between the nodes, and fix the weights.
    between = of_the_rest[:, :-1].clamp(nodes[:, :-1], nodes[:, 1:])
    others = torch.where(ranks[:-1] < ranks[:, None], nodes[:, None, :-1], nodes[:, None, 1:])
    return nodes, ((nodes[..., None] - between[:, None]) / (nodes[..., None] - others)).prod(2)


def _eigenvalues(diagonal: Tensor, squares: Tensor) -> Tensor:
    """(batch, 2, size), in rising order: those of each matrix, and of it without its first row and column.

    As many lie below x as the matrix less x has negative pivots (Sturm's count). From the last row up, the
    smaller matrix has the same pivots but for the final one.
    """
    batch, size = diagonal.shape
    ranks = torch.arange(size, device=diagonal.device)[:, None]
    sections = torch.arange(1, _SECTIONS, device=diagonal.device, dtype=diagonal.dtype)
    # Axes: row, item, which of the two matrices, eigenvalue, trial.
    diagonal, squares = diagonal.T[..., None, None, None], squares.T[..., None, None, None]
    low, width = diagonal.new_zeros(batch, 2, size), 1.0
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        pivots = diagonal - low[..., None].add(sections, alpha=width)
        for row in reversed(range(size - 1)):
            pivots[row].addcdiv_(squares[row], pivots[row + 1], value=-1)
        pivots[0, :, 1].zero_()
        below = (pivots < 0).sum(0, dtype=torch.int16)
        low = low.add((below <= ranks).sum(-1), alpha=width)
    return low.cummax(-1).values

"""Conjugate gradients and Lanczos quadrature, per item and with no transfer to the host."""

from collections.abc import Callable

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, safe_ratio, times

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradients(
    matrix: LinearMap, start: Tensor, residual: Tensor, *, steps: int, tolerance: float
) -> Tensor:
    """Improve `start`, whose residual is given. An item stops once that has shrunk by `tolerance`."""
    solution, direction = start, residual
    size = energy(residual)
    enough = tolerance**2 * size
    for _ in range(steps):
        mapped = matrix(direction)
        length = safe_ratio(size, inner(direction, mapped)) * (size > enough)
        solution = solution + times(length, direction)
        residual = residual - times(length, mapped)
        size, previous = energy(residual), size
        direction = residual + times(safe_ratio(size, previous), direction)
    return solution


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
    lower = torch.diag_embed(torch.stack(alphas, 1)) + torch.diag_embed(torch.stack(betas[:-1], 1), -1)
    nodes, vectors = torch.linalg.eigh(lower)
    return nodes.clamp(min=0), vectors[:, 0].square()

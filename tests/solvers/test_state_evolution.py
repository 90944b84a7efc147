"""AMP and VAMP against scalar recursions that share no code with them, for a Bernoulli-Gaussian signal."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from tests.solvers.phantoms import measure, seeded
from vamp_torch.operators import DenseMatrix, Operator
from vamp_torch.solvers.amp import AMP
from vamp_torch.solvers.dd_vamp import DVAMP

ROWS, COLUMNS, SHAPE, TRIALS = 600, 1000, (25, 40), 32
DENSITY, NOISE, STEPS = 0.2, 2e-3, 10


def posterior_mean(r, sigma):
    """Each real part is zero, or with chance DENSITY a standard normal."""
    if r.is_complex():
        return torch.complex(posterior_mean(r.real, sigma), posterior_mean(r.imag, sigma))
    tau = sigma[:, None, None] ** 2
    log_odds = np.log(DENSITY / (1 - DENSITY)) + (tau / (1 + tau)).log() / 2 + r**2 / (2 * tau * (1 + tau))
    return log_odds.sigmoid() * r / (1 + tau)


def mmse(tau):
    """E x^2 - E (E[x | r])^2, by quadrature over r."""
    r, spacing = np.linspace(-9, 9, 4001, retstep=True)
    active = DENSITY * norm.pdf(r, scale=np.sqrt(1 + tau))
    evidence = active + (1 - DENSITY) * norm.pdf(r, scale=np.sqrt(tau))
    return DENSITY - spacing * np.sum((active * r / (1 + tau)) ** 2 / evidence)


def signals(dtype):
    """Each trial holds the prior's quantiles in a random order, which spares the test many trials."""
    active = round(DENSITY * COLUMNS)
    quantiles = torch.zeros(COLUMNS)
    quantiles[:active] = torch.from_numpy(norm.ppf((np.arange(active) + 0.5) / active))
    parts = quantiles[torch.rand(2, TRIALS, COLUMNS, generator=seeded(2)).argsort()].unflatten(2, SHAPE)
    return torch.complex(*parts) if dtype.is_complex else parts[0]


def check_follows(solver, operator, truth, predicted):
    """NOISE and the errors are per real part."""
    data_parts, image_parts = (1 + array.is_complex() for array in (operator(truth), truth))
    y = measure(operator, truth, data_parts * NOISE)
    states = solver.iterate(y, operator, noise_variance=2 * NOISE, scale=1)
    errors = [float((state.image - truth).abs().square().mean()) / image_parts for state in states]
    assert predicted[-1] < predicted[0] / 10
    np.testing.assert_allclose(10 * np.log10(errors), 10 * np.log10(predicted), atol=0.5, rtol=0)


class RealImageMatrix(Operator):
    """A matrix that takes real images to complex data, as k-space does."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix = matrix

    def forward(self, image):
        return image.flatten(1).to(self.matrix) @ self.matrix.T

    def adjoint(self, data):
        return (data @ self.matrix.conj()).unflatten(1, SHAPE).real


@pytest.mark.parametrize(
    ("data_type", "image_type"),
    [(torch.float32, torch.float32), (torch.complex64, torch.complex64), (torch.complex64, torch.float32)],
)
def test_amp_on_a_gaussian_matrix(data_type, image_type):
    column_energy = 3  # not 1, so that beta matters
    rows = ROWS if data_type == image_type else ROWS // 2
    matrix = (column_energy / rows) ** 0.5 * torch.randn(rows, COLUMNS, dtype=data_type, generator=seeded())
    predicted = [DENSITY]
    for _ in range(STEPS):
        predicted.append(mmse(NOISE / column_energy + COLUMNS / ROWS * predicted[-1]))
    operator = DenseMatrix(matrix, SHAPE) if data_type == image_type else RealImageMatrix(matrix)
    check_follows(AMP(posterior_mean, iterations=STEPS), operator, signals(image_type), predicted[1:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_vamp_on_a_rotationally_invariant_matrix(dtype):
    singular_values = torch.logspace(0.5, -0.5, ROWS)
    basis = torch.linalg.qr(torch.randn(COLUMNS, ROWS, dtype=dtype, generator=seeded())).Q
    eigenvalues = np.pad(singular_values.numpy() ** 2, (0, COLUMNS - ROWS))
    precision2, predicted = 1 / DENSITY, []
    for _ in range(STEPS):
        precision1 = 1 / np.mean(1 / (eigenvalues / NOISE + precision2)) - precision2
        predicted.append(mmse(1 / precision1))
        precision2 = 1 / predicted[-1] - precision1
    solver = DVAMP(posterior_mean, iterations=STEPS, sigma=DENSITY**0.5)
    check_follows(solver, DenseMatrix(singular_values[:, None] * basis.mH, SHAPE), signals(dtype), predicted)

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.phantoms import seeded
from vamp_torch.batch import random_signs
from vamp_torch.operators.krylov import lanczos_quadrature


@given(st.integers(0, 99), st.integers(1, 5), st.integers(0, 20), st.integers(-8, 8))
def test_lanczos_finds_a_few_eigenvalues_and_their_shares_however_long_it_runs(seed, count, extra, exponent):
    levels = torch.linspace(1, 0, count) * 10.0**exponent
    eigenvalues = levels[torch.randint(count, (2, 12, 12), generator=seeded(seed))]
    nodes, shares = lanczos_quadrature(lambda x: eigenvalues * x, torch.ones(2, 12, 12), count + extra)
    for weight in (0.01 * levels[0], levels[0]):
        expected = (weight / (eigenvalues + weight)).mean((1, 2))
        torch.testing.assert_close((shares * weight / (nodes + weight)).sum(1), expected, atol=3e-4, rtol=0)


def test_probes_are_white_signs():
    probes = random_signs(2, torch.zeros(1, 128, 96, dtype=torch.complex64))
    parts = torch.view_as_real(probes[:, 0]).permute(0, 3, 1, 2).flatten(0, 1)
    assert parts.abs().unique().tolist() == [1]
    spectra = torch.fft.fft2(parts)
    correlations = torch.fft.ifft2(spectra[:, None] * spectra.conj()).real / parts[0].numel()
    assert correlations[range(4), range(4), 0, 0].tolist() == pytest.approx([1] * 4)
    correlations[range(4), range(4), 0, 0] = 0
    assert correlations.abs().max() < 5.5 / parts[0].numel() ** 0.5

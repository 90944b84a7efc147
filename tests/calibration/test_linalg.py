import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.phantoms import seeded
from vamp_torch.calibration.linalg import median_where, solve_positive


@pytest.mark.parametrize("deterministic", [False, True])
@given(st.integers(0, 99), st.integers(1, 12))
def test_the_median_is_the_lower_one_of_the_chosen_values(deterministic, seed, size):
    values, chosen = torch.randn(2, 4, size, generator=seeded(seed))
    torch.use_deterministic_algorithms(deterministic)
    try:
        medians = median_where(chosen > 0, values)
    finally:
        torch.use_deterministic_algorithms(False)
    picked = [sorted(row[mask > 0].tolist()) or [np.nan] for row, mask in zip(values, chosen, strict=True)]
    np.testing.assert_array_equal(medians, [row[(len(row) - 1) // 2] for row in picked])


def test_a_matrix_that_rounding_left_singular_is_solved_too():
    rows = torch.randn(2, 30, 40, dtype=torch.complex64, generator=seeded())
    rows[1, :, 3:] = 0
    matrices = rows @ rows.mH
    targets = matrices @ torch.randn(2, 30, 1, dtype=torch.complex64, generator=seeded(1))
    misfit = (matrices @ solve_positive(matrices, targets) - targets).norm(dim=1) / targets.norm(dim=1)
    assert misfit[0] < 1e-5 and misfit[1] < 1e-3

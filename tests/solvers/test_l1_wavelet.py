"""L1Wavelet, and the zero-filled baseline that it must beat."""

import h5py
import pytest
import torch

from tests.solvers.phantoms import (
    cartesian,
    check_items_are_independent,
    check_runs_without_the_host,
    measure,
    nmse_db,
    phantom,
    seeded,
)
from vamp_torch.errors import InputError
from vamp_torch.operators import DenseMatrix, SingleCoil, line_mask, point_mask
from vamp_torch.solvers.l1_wavelet import L1Wavelet
from vamp_torch.solvers.zero_filled import ZeroFilled

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.errors.DivergenceWarning")
both_domains = pytest.mark.parametrize("real", [False, True])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_result_meets_the_lasso_optimality_conditions(dtype):
    matrix = torch.randn(20, 30, dtype=dtype, generator=seeded())
    y = matrix[:, :3].sum(1)
    solver = L1Wavelet(iterations=400, weight=0.5, levels=0)
    x = solver(y[None], DenseMatrix(matrix, (5, 6)), noise_variance=0, scale=2).flatten()
    correlation, support = matrix.mH @ (y - matrix @ x), x != 0
    assert 3 <= support.sum() < 20
    torch.testing.assert_close(correlation[support], x[support].sgn(), atol=1e-4, rtol=0)
    assert correlation[~support].abs().max() <= 1


@both_domains
@pytest.mark.parametrize("coils", [1, 3])
def test_beats_zero_filling(real, coils):
    truth = phantom((33, 40), real=real)
    operator = cartesian(point_mask((33, 40), 2)[0], (33, 40), coils=coils, real=real)
    kspace = measure(operator, truth, 1e-4)
    image = L1Wavelet()(kspace, operator)
    assert image.dtype == truth.dtype
    assert nmse_db(image, truth) < nmse_db(ZeroFilled()(kspace, operator), truth) - 10


def test_knee_is_within_half_a_decibel_of_bart(data_folder):
    with h5py.File(data_folder / "problems" / "knee_real.h5") as file:
        kspace, mask, truth = (torch.from_numpy(file[name][:]) for name in ("kspace", "mask", "image"))
    assert nmse_db(L1Wavelet()(kspace, SingleCoil(mask, real=True)), truth).median() < -17


@both_domains
def test_items_are_independent(real):
    masks = torch.stack([point_mask((21, 18), 2, seed=seed)[0] for seed in range(2)])
    check_items_are_independent(L1Wavelet(iterations=20), masks, real=real)


@pytest.mark.parametrize("coils", [1, 2])
@pytest.mark.parametrize("solver", [L1Wavelet(iterations=2), ZeroFilled()], ids=["l1", "zero-filled"])
def test_steps_need_no_host(solver, coils):
    check_runs_without_the_host(solver, cartesian(line_mask(6, 2), (5, 6), coils=coils), (5, 6))


def test_a_negative_weight_is_refused():
    with pytest.raises(InputError, match="weight"):
        L1Wavelet(weight=-1)


def test_zero_filled_is_the_adjoint_even_when_that_explains_nothing():
    matrix, y = 10 * torch.randn(5, 12, generator=seeded()), torch.ones(1, 5)
    image = ZeroFilled()(y, DenseMatrix(matrix, (3, 4)), noise_variance=0, scale=1)
    torch.testing.assert_close(image.flatten(1), y @ matrix)

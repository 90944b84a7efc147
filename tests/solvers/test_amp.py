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
from vamp_torch.denoisers.wavelets import SoftThreshold
from vamp_torch.errors import DivergenceWarning, InputError
from vamp_torch.operators import DenseMatrix, SingleCoil, line_mask, point_mask
from vamp_torch.solvers.amp import AMP, BM3DAMPMRI, DAMP

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.errors.DivergenceWarning")
both_domains = pytest.mark.parametrize("real", [False, True])


def test_beta_of_one_is_the_papers_iteration():
    operator = SingleCoil(line_mask(12, 2))
    y = operator(phantom((10, 12)))
    x, v, samples = 0 * y, 0 * y, 10 * 6
    for state in DAMP(lambda r, sigma: 0.3 * r, iterations=4, beta=1).iterate(y, operator):
        v = y - operator(x) + v * 0.3 * 120 / samples
        x = 0.3 * (x + operator.adjoint(v))
        torch.testing.assert_close(state.image, x, atol=1e-4, rtol=0)
        assert float(1 / state.gamma) == pytest.approx(float(v.abs().square().sum() / samples), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("sparse_in_pixels", [False, True])
def test_soft_thresholds_recover_a_sparse_image_from_a_gaussian_matrix(dtype, sparse_in_pixels):
    operator = DenseMatrix(torch.randn(130, 256, dtype=dtype, generator=seeded()), (16, 16))
    truth = torch.zeros(1, 16, 16, dtype=dtype)
    truth[:, 4:8, 8:10] = 1
    solver = AMP(SoftThreshold(levels=0) if sparse_in_pixels else None, probes=4)
    assert nmse_db(solver(operator(truth), operator, noise_variance=0, scale=1), truth) < -25


@both_domains
@pytest.mark.parametrize("coils", [1, 3])
def test_bm3d_amp_mri_beats_zero_filling(real, coils):
    truth = phantom((27, 32), real=real)
    operator = cartesian(line_mask(32, 2), (27, 32), coils=coils, real=real)
    kspace = measure(operator, truth, 1e-4)
    image = BM3DAMPMRI(iterations=12)(kspace, operator)
    assert image.dtype == truth.dtype
    assert nmse_db(image, truth) < nmse_db(operator.adjoint(kspace), truth) - 3


@both_domains
def test_standard_beta_diverges_on_a_line_mask_and_says_so(real):
    operator = SingleCoil(line_mask(32, 4), real=real)
    kspace = measure(operator, phantom((32, 32), real=real), 1e-4)
    with pytest.warns(DivergenceWarning, match="DAMP diverged.*DDVAMPPlusPlus"):
        image = DAMP(SoftThreshold())(kspace, operator)
    torch.testing.assert_close(image, operator.adjoint(kspace))


@both_domains
@pytest.mark.parametrize(
    "solver", [AMP(beta=1, iterations=5), BM3DAMPMRI(iterations=2)], ids=["soft", "bm3d"]
)
def test_items_are_independent(solver, real):
    masks = torch.stack([point_mask((21, 18), 2, seed=seed)[0] for seed in range(2)])
    check_items_are_independent(solver, masks, real=real)


@both_domains
@pytest.mark.parametrize("coils", [1, 2])
def test_steps_need_no_host(real, coils):
    operator = cartesian(line_mask(6, 2), (5, 6), coils=coils, real=real)
    check_runs_without_the_host(AMP(SoftThreshold(levels=1), iterations=2), operator, (5, 6))


def test_bm3d_steps_need_no_host():
    check_runs_without_the_host(BM3DAMPMRI(iterations=1), SingleCoil(line_mask(12, 2)), (12, 12))


@pytest.mark.parametrize("options", [{"beta": 0}, {"beta": float("nan")}, {"probes": 0}])
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        AMP(**options)

import pytest
import torch

from tests.solvers.phantoms import (
    cartesian,
    check_items_are_independent,
    check_runs_without_the_host,
    measure,
    nmse_db,
    phantom,
)
from vamp_torch.calibration.density import estimate_probabilities
from vamp_torch.errors import DivergenceWarning, InputError
from vamp_torch.operators import DenseMatrix, SingleCoil, line_mask, point_mask
from vamp_torch.solvers.vd_amp import VDAMP

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.errors.DivergenceWarning")
both_domains = pytest.mark.parametrize("real", [False, True])


def subband_errors(solver, state, truth):
    bands = solver.wavelets.subbands(state.r - solver.wavelets.forward(truth))
    return torch.stack([band.abs().square().mean((1, 2)) for band in bands], 1)


@both_domains
@pytest.mark.parametrize(("shape", "given"), [((128, 128), True), ((117, 130), True), ((128, 128), False)])
def test_converges_on_a_point_mask_and_predicts_each_subbands_error(shape, given, real):
    # tau is an expectation over masks, and a coarse subband's error varies much between draws.
    draws = [point_mask(shape, 3, seed=seed) for seed in range(6)]
    masks, probabilities = map(torch.stack, zip(*draws, strict=True))
    truth, operator = phantom(shape, real=real).expand(masks.shape), SingleCoil(masks, real=real)
    kspace = measure(operator, truth, 1e-4)
    solver = VDAMP(probabilities=probabilities if given else None, iterations=15, levels=3)
    states = list(solver.iterate(kspace, operator, noise_variance=1e-4))
    errors = torch.stack([nmse_db(state.image, truth) for state in states])
    assert (errors[-1] < nmse_db(operator.adjoint(kspace), truth) - 12).all()
    assert (errors[-1] < errors.amin(0) + 1).all()
    ratios = torch.stack(
        [state.tau.mean(0) / subband_errors(solver, state, truth).mean(0) for state in states]
    )
    assert 10 * ratios.log10().abs().max() < 2
    assert 10 * ratios.log10().abs().mean() < 0.5


@both_domains
def test_tau_of_a_full_mask_is_the_noise_variance(real):
    operator = SingleCoil(torch.ones(9, 12), real=real)
    kspace = measure(operator, phantom((9, 12), real=real), 0.01)
    state = next(VDAMP().iterate(kspace, operator, noise_variance=0.01))
    torch.testing.assert_close(state.tau, torch.full_like(state.tau, 0.005 if real else 0.01))
    torch.testing.assert_close(state.image, operator.adjoint(kspace))


def test_estimated_probabilities_are_near_the_true_ones():
    mask, probabilities = point_mask((128, 97), 4)
    estimate = estimate_probabilities(mask[None])[0]
    assert (estimate - probabilities).abs().mean() < 0.04
    assert (estimate[probabilities == 1] == 1).all()
    assert (estimate[mask] > 0).all()
    assert estimate.max() <= 1


@both_domains
@pytest.mark.parametrize("layout", ["columns", "rows", "padded"])
def test_a_line_mask_gets_a_warning_and_no_nan(layout, real):
    mask = line_mask(32, 4).repeat(32, 1)
    mask[:4] &= layout != "padded"
    operator = SingleCoil(mask.T if layout == "rows" else mask, real=real)
    with pytest.warns(DivergenceWarning) as caught:
        image = VDAMP(iterations=10)(measure(operator, phantom((32, 32), real=real), 1e-4), operator)
    assert "line mask" in str(caught[0].message)
    assert "dd-vamp++" in str(caught[0].message)
    assert image.isfinite().all()


@pytest.mark.parametrize(
    "operator", [cartesian(torch.ones(4), (4, 4), coils=2), DenseMatrix(torch.eye(16) + 0j, (4, 4))]
)
def test_other_operators_are_refused(operator):
    with pytest.raises(InputError, match=r"single coil.*dd-vamp\+\+"):
        VDAMP()(operator(phantom((4, 4))), operator, noise_variance=1)


@pytest.mark.parametrize(
    ("shape", "value"), [((4, 5), 1), ((3, 4, 4), 1), ((4, 4), 0), ((4, 4), 2), ((4, 4), torch.nan)]
)
def test_probabilities_that_cannot_be_the_masks_are_refused(shape, value):
    with pytest.raises(InputError, match="robabilit"):
        VDAMP(probabilities=torch.full(shape, value))(phantom((4, 4)), SingleCoil(torch.ones(4)))


@both_domains
def test_items_are_independent(real):
    masks = torch.stack([point_mask((33, 30), 2, seed=seed)[0] for seed in range(2)])
    check_items_are_independent(VDAMP(iterations=4, levels=2), masks, real=real)


@pytest.mark.parametrize(("real", "given"), [(False, False), (True, True)])
def test_steps_need_no_host(real, given):
    mask, probabilities = point_mask((7, 6), 2)
    solver = VDAMP(probabilities=probabilities if given else None, iterations=2, levels=1)
    check_runs_without_the_host(solver, SingleCoil(mask, real=real), (7, 6))

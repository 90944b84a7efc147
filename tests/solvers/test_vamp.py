"""The ADMM and VAMP family against closed forms, the paper's listing and one another."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import torch

from tests.io.builders import centred_fft, centred_ifft
from tests.solvers.phantoms import cartesian, measure, nmse_db, phantom
from vamp_torch import DivergenceWarning, InputError, load_denoiser
from vamp_torch.denoisers.views import in_view
from vamp_torch.operators import MultiCoil, SingleCoil, line_mask
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.solvers import DDVAMP, DVAMP, DDVAMPPlusPlus, PnPADMM, PnPADMMPR, Problem

SHAPE, MASK, VARIANCE = (15, 18), line_mask(18, 2), 0.01
PRIOR_VARIANCE = 0.8
KNOWN = {"noise_variance": VARIANCE, "scale": 1}


def wiener(noisy, sigma):
    """The posterior mean under a white Gaussian prior."""
    return noisy * (PRIOR_VARIANCE / (PRIOR_VARIANCE + 2 * sigma**2))[:, None, None]


def smoothing(noisy, sigma):
    neighbours = sum(noisy.roll(step, axis) for step in (-1, 1) for axis in (-1, -2)) / 4
    share = (sigma / (sigma + 0.05))[:, None, None]
    return (1 - 0.7 * share) * noisy + 0.4 * share * neighbours


def scan(*, coils=1, real=False):
    operator = cartesian(MASK, SHAPE, coils=coils, real=real)
    return measure(operator, phantom(SHAPE, real=real), VARIANCE), operator


@pytest.mark.parametrize(("coils", "real"), [(1, False), (1, True), (3, False)])
@pytest.mark.parametrize(
    "solver",
    [
        PnPADMM(wiener, iterations=200, sigma=0.3),
        PnPADMMPR(wiener, iterations=100, sigma=0.3),
        DVAMP(wiener, iterations=10),
        DDVAMP(wiener, iterations=80, zeta=0.3, keep_dual=False),
        DDVAMP(wiener, iterations=80, zeta="auto"),
        DDVAMPPlusPlus(wiener, iterations=60, switch=5),
        DDVAMPPlusPlus(wiener, iterations=60, switch=5, handover=False, probes=2, probe_interval=2),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_a_linear_denoiser_gives_the_closed_form_estimate(solver, coils, real):
    kspace, operator = scan(coils=coils, real=real)
    target = operator.adjoint(kspace)
    basis = torch.eye(target.numel(), dtype=target.dtype).view(-1, *SHAPE)
    system = operator.normal(basis).flatten(1).T + VARIANCE / PRIOR_VARIANCE * torch.eye(target.numel())
    expected = torch.linalg.solve(system, target.flatten()).view_as(target)
    assert nmse_db(solver(kspace, operator, **KNOWN), expected) < -45


@pytest.mark.parametrize(("theta", "zeta"), [(1, 1), (0.5, 0.3), (0.7, "auto")])
def test_steps_follow_the_papers_listing(theta, zeta):
    kspace, operator = scan()
    y, mask, gamma_w = kspace[0].numpy() * MASK.numpy(), MASK.numpy(), 1 / VARIANCE
    r2, gamma2, alpha1 = np.zeros(SHAPE), 1 / (2 * 0.2**2), None

    def shrink(noisy, sigma):
        return noisy * 0.1 / (0.1 + sigma)

    solver = DDVAMP(shrink, iterations=5, sigma=0.2, theta=theta, zeta=zeta, keep_dual=False)
    solver = DVAMP(shrink, iterations=5, sigma=0.2) if theta == zeta == 1 else solver
    for state in solver.iterate(kspace, operator, **KNOWN):
        x2 = centred_ifft((gamma2 * centred_fft(r2) + gamma_w * y) / (gamma_w * mask + gamma2))
        alpha2 = ((1 - mask.mean()) * gamma_w + gamma2) / (gamma_w + gamma2)
        r1, gamma1 = (x2 - alpha2 * r2) / (1 - alpha2), gamma2 * (1 - alpha2) / alpha2
        slope = shrink(1, (2 * gamma1) ** -0.5)
        alpha1 = (theta * slope**0.5 + (1 - theta) * (alpha1 or slope) ** 0.5) ** 2
        r2_bar, gamma2_bar = (slope - alpha1) * r1 / (1 - alpha1), gamma1 * (1 - alpha1) / alpha1
        step = 2 / (1 + max(gamma1 / gamma2_bar, gamma2_bar / gamma1)) if zeta == "auto" else zeta
        r2 = step * r2_bar + (1 - step) * r2
        gamma2 = (step * gamma2_bar**-0.5 + (1 - step) * gamma2**-0.5) ** -2
        np.testing.assert_allclose(state.image[0], slope * r1, atol=1e-3)
        np.testing.assert_allclose(state.r2[0], r2, atol=1e-3)
        assert (state.gamma1.item(), state.gamma2.item()) == pytest.approx((gamma1, gamma2), rel=1e-3)
    assert state.iteration == 5
    assert not state.diverged.any()


def test_frozen_equal_gammas_are_admm_pr():
    class Frozen(Problem):
        def alpha2(self, gamma, gamma_w):
            return torch.full_like(gamma, 0.5)

        def f_with_divergence(self, denoiser, r, gamma, probes):
            return self.f(denoiser, r, gamma), torch.full_like(gamma, 0.5)

    kspace, operator = scan()
    problem, vamp = Frozen(kspace, operator, **KNOWN), DVAMP(smoothing, sigma=0.1)
    state = vamp.start(problem)
    admm_pr = PnPADMMPR(smoothing, iterations=6, sigma=0.1, relaxation=1, from_zero=True)
    for expected in admm_pr.iterate(kspace, operator, **KNOWN):
        state = vamp.step(problem, state)
        assert nmse_db(state.image, expected.image) < -80


def test_admm_pr_relaxed_by_half_is_admm():
    kspace, operator = scan()
    admm_pr = PnPADMMPR(smoothing, iterations=300, sigma=0.1, relaxation=0.5)
    admm = PnPADMM(smoothing, iterations=300, sigma=0.1)
    assert nmse_db(admm_pr(kspace, operator, **KNOWN), admm(kspace, operator, **KNOWN)) < -70


@pytest.mark.parametrize(
    "options", [{"theta": 1, "zeta": 1}, {"theta": 0.2, "zeta": "auto"}, {"keep_dual": False}]
)
def test_damping_leaves_a_fixed_point_where_it_is(options):
    kspace, operator = scan()
    *_, fixed = DDVAMP(smoothing, iterations=300).iterate(kspace, operator, **KNOWN)
    after = DDVAMP(smoothing, **options).step(Problem(kspace, operator, **KNOWN), fixed)
    assert nmse_db(after.r2, fixed.r2) < -70
    assert after.gamma2.item() == pytest.approx(fixed.gamma2.item(), rel=1e-3)


def test_the_denoiser_sees_no_change_at_the_handover():
    kspace, operator = scan()
    options = {"iterations": 201, "switch": 200, "sigma": 0.3, "first_sigma": None}
    *_, before, after = DDVAMPPlusPlus(smoothing, **options).iterate(kspace, operator, **KNOWN)
    assert nmse_db(after.r1, before.r1) < -55
    assert after.gamma1.item() == pytest.approx(before.gamma1.item(), rel=1e-2)
    *_, before, after = DDVAMPPlusPlus(smoothing, handover=False, **options).iterate(
        kspace, operator, **KNOWN
    )
    assert nmse_db(after.r1, before.r1) > -55


def test_the_error_does_not_jump_at_the_switch(head):
    problem = simulate(head, acceleration=3)
    solver = DDVAMPPlusPlus(load_denoiser(), iterations=20, switch=10)
    errors = [
        nmse_db(s.image, problem.image) for s in solver.iterate(problem.kspace, SingleCoil(problem.mask))
    ]
    assert max(errors[10:]) < errors[9] + 0.5


def test_the_noise_level_is_learnt_from_several_coils():
    shape = (48, 48)
    operator = cartesian(line_mask(48, 1.5), shape, coils=4)
    kspace = measure(operator, phantom(shape), 1e-5)
    first, *_, last = DDVAMPPlusPlus(smoothing, iterations=30, learn_noise=True).iterate(kspace, operator)
    assert 1 / first.gamma_w > 3e-5
    assert 1 / last.gamma_w.item() == pytest.approx(1e-5, rel=0.3)


def test_each_item_stops_on_its_own():
    operator = SingleCoil(torch.stack([line_mask(18, 1), line_mask(18, 6)])[:, None])
    kspace = measure(operator, phantom(SHAPE, batch=2), VARIANCE)
    solver = PnPADMM(wiener, iterations=500, sigma=0.3, tolerance=1e-4)
    variances = torch.tensor([VARIANCE, 3])
    together = list(solver.iterate(kspace, operator, noise_variance=variances, scale=1))
    alone = [
        list(solver.iterate(kspace[[i]], SingleCoil(operator.mask[i]), noise_variance=variances[i], scale=1))
        for i in range(2)
    ]
    assert len(alone[0]) != len(alone[1])
    assert len(together) == max(map(len, alone)) < 500
    for item, states in enumerate(alone):
        torch.testing.assert_close(together[-1].image[item], states[-1].image[0])


@pytest.mark.parametrize("factor", [float("nan"), 50])
def test_a_diverging_item_is_reported_and_spares_the_others(factor):
    operator = SingleCoil(MASK)
    kspace = measure(operator, phantom(SHAPE, batch=2), VARIANCE)

    def faulty(noisy, sigma):
        return smoothing(noisy, sigma) * torch.tensor([1, factor])[:, None, None]

    with pytest.warns(DivergenceWarning, match="items 1, .*DDVAMPPlusPlus"):
        images = PnPADMM(faulty)(kspace, operator)
    torch.testing.assert_close(images[0], PnPADMM(smoothing)(kspace, operator)[0])
    torch.testing.assert_close(images[1], operator.adjoint(kspace)[1])


def test_an_image_that_ignores_the_data_counts_as_diverged():
    kspace, operator = scan()
    with pytest.warns(DivergenceWarning):
        PnPADMM(lambda noisy, sigma: 0 * noisy, iterations=3)(kspace, operator, **KNOWN)


def test_states_are_frozen_and_in_the_units_of_the_data():
    kspace, operator = scan()
    *_, state = DDVAMPPlusPlus(smoothing).iterate(kspace, operator)
    *_, larger = DDVAMPPlusPlus(smoothing).iterate(10 * kspace, operator)
    assert larger.gamma1.item() == pytest.approx(state.gamma1.item() / 100, rel=1e-3)
    assert replace(state, iteration=0).gamma1.shape == (1,)
    with pytest.raises(FrozenInstanceError):
        state.image = None


def test_gradients_match_finite_differences():
    kspace = torch.randn(1, 4, 5, dtype=torch.complex128, requires_grad=True)
    solver, operator = PnPADMMPR(smoothing, iterations=3), SingleCoil(torch.tensor([0, 1, 1, 0, 1]))
    assert torch.autograd.gradcheck(lambda data: solver(data, operator, noise_variance=1.0, scale=4), kspace)


@pytest.mark.parametrize(
    "options", [{"iterations": 0}, {"zeta": 0}, {"zeta": "fast"}, {"theta": 2}, {"sigma": -1}, {"probes": 0}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        DDVAMPPlusPlus(smoothing, **options)


@pytest.mark.parametrize(("coils", "acceleration", "pattern"), [(4, 2, "random"), (8, 4, "equispaced")])
def test_the_switch_is_safe_when_the_coils_alone_fix_the_image(head, coils, acceleration, pattern):
    operator = MultiCoil(
        line_mask(64, acceleration, pattern=pattern), coil_maps(np.random.default_rng(0), coils, (64, 64))
    )
    solver, truth = DDVAMPPlusPlus(load_denoiser(), iterations=16, switch=10), head + 0j
    errors = [
        nmse_db(s.image, truth)
        for s in solver.iterate(measure(operator, truth, 1e-6), operator, noise_variance=1e-6)
    ]
    assert max(errors[10:]) < errors[9] + 4


def test_views_leave_a_symmetric_denoiser_alone_and_the_image_is_the_mean():
    kspace, operator = scan()
    plain = list(DDVAMPPlusPlus(smoothing, iterations=12).iterate(kspace, operator, **KNOWN))
    cycled = DDVAMPPlusPlus(smoothing, iterations=12, cycle_views=True, average=3)(kspace, operator, **KNOWN)
    assert nmse_db(cycled, sum(state.image for state in plain[-3:]) / 3) < -70


def test_the_eight_views_differ():
    spike = torch.zeros(1, 5, 6)
    spike[0, 2, 2] = 1
    views = [in_view(lambda x, _: x.roll((1, 2), (1, 2)), index) for index in range(8)]
    moved = {view(spike, None).argmax().item() for view in views}
    assert len(moved) == 8


def test_the_final_fit_restores_clean_samples():
    operator = SingleCoil(MASK)
    kspace = operator(phantom(SHAPE))
    plain, fitted = (
        DDVAMPPlusPlus(smoothing, iterations=4, final_fit=fit)(kspace, operator, noise_variance=1e-9)
        for fit in (False, True)
    )
    assert nmse_db(operator(fitted), kspace) < -80 < nmse_db(operator(plain), kspace)


def test_the_final_fit_does_not_take_fine_detail_for_noise():
    """Single points fill the edge of k-space, so the first estimate of the noise is far too high."""
    image = torch.zeros(1, 32, 32, dtype=torch.complex64)
    image[0, [5, 11, 20], [7, 25, 14]] = 1
    operator = SingleCoil(line_mask(32, 2))
    solver = DDVAMPPlusPlus(lambda noisy, sigma: 0.9 * image + 0.01 * noisy, iterations=4, final_fit=True)
    problem = solver.prepare(operator(image), operator)
    *_, last = solver.iterate_on(problem)
    solver.final_fit = False
    unrefined = problem.g(solver.run(problem).image, 8 * last.gamma1, last.gamma_w, torch.zeros_like(image))
    assert nmse_db(last.image, image) < nmse_db(unrefined, image) - 0.1


def test_a_run_that_ends_before_the_switch_still_gets_its_final_fit():
    operator = SingleCoil(line_mask(16, 2))
    kspace = operator(phantom((16, 16)))
    solver = DDVAMPPlusPlus(lambda noisy, sigma: 0.8 * noisy, iterations=3, switch=7, final_fit=True)
    assert nmse_db(operator(solver(kspace, operator, noise_variance=1e-9)), kspace) < -60


@pytest.mark.parametrize("tolerance", [0, 0.05])
@pytest.mark.parametrize("average", [1, 3])
@pytest.mark.parametrize(("iterations", "switch"), [(1, None), (3, 7), (7, 7), (8, 7), (40, 2)])
def test_every_length_of_solve_gets_one_final_fit(iterations, switch, average, tolerance):
    operator = SingleCoil(torch.stack([line_mask(18, 1), line_mask(18, 4)])[:, None])
    kspace = measure(operator, phantom(SHAPE, batch=2), VARIANCE)
    options = {"iterations": iterations, "switch": switch, "average": average, "tolerance": tolerance}
    *_, plain = DDVAMPPlusPlus(smoothing, **options).iterate(kspace, operator, **KNOWN)
    fitted = DDVAMPPlusPlus(smoothing, final_fit=True, **options)(kspace, operator, **KNOWN)
    gamma, mask = 8 * plain.gamma1.numpy()[:, None, None], operator.mask.numpy() / VARIANCE
    expected = centred_ifft((gamma * centred_fft(plain.image) + mask * kspace.numpy()) / (gamma + mask))
    np.testing.assert_allclose(fitted, expected, atol=1e-4)
    assert (plain.iteration < iterations) == (iterations == 40 and tolerance > 0)


def test_a_run_that_ends_before_the_switch_is_averaged_and_reaches_its_level():
    solver = DDVAMPPlusPlus(smoothing, iterations=5, switch=7, average=3, sigma=0.05, first_sigma=0.3)
    states = list(solver.iterate(*scan(), **KNOWN))
    torch.testing.assert_close(states[-1].image, sum(state.x1 for state in states[-3:]) / 3)
    assert states[-1].gamma1.item() == pytest.approx(0.5 / 0.05**2)


def test_an_item_that_stops_early_must_still_explain_its_data():
    with pytest.warns(DivergenceWarning):
        PnPADMM(lambda noisy, sigma: 0 * noisy, tolerance=0.01)(*scan(), **KNOWN)


def test_keeping_the_dual_holds_gamma2_times_the_residual():
    kspace, operator = scan()
    problem, stretches = Problem(kspace, operator, **KNOWN), []
    for sigma in (0.05, 0.2, 2):
        solvers = [DDVAMP(smoothing, sigma=sigma, zeta=0.3, keep_dual=keep) for keep in (False, True)]
        start = solvers[0].start(problem)
        free, kept = (solver.step(problem, start) for solver in solvers)
        stretches.append(min(1.25, (start.gamma2 / free.gamma2).item()))
        torch.testing.assert_close(kept.r2 - kept.x2, stretches[-1] * (free.r2 - free.x2))
    assert min(stretches) < 0.9 and max(stretches) == 1.25

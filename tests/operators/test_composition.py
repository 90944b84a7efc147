import numpy as np
import pytest
import torch
from torch import nn

from tests.operators.test_series import FRAMES, MAPS, MASKS, OPERATORS, SHAPE, random
from tests.solvers.phantoms import nmse_db
from vamp_torch import DivergenceWarning, InputError, load_solver
from vamp_torch.operators import MultiCoil, Operator, Series, SingleCoil, TemporalBasis
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.solvers import CGSense, DDVAMPPlusPlus

BASIS = torch.linalg.qr(random(FRAMES, 2)).Q
SHRINKING = DDVAMPPlusPlus(lambda noisy, sigma: 0.8 * noisy, iterations=3, switch=1)


class Scaling(Operator):
    def __init__(self, factor, adjoint_factor=None):
        super().__init__()
        self.factor, self.adjoint_factor = factor, adjoint_factor or factor

    def forward(self, image):
        return self.factor * image

    def adjoint(self, data):
        return self.adjoint_factor * data


@pytest.mark.parametrize("sets", [(), (2,)])
def test_a_basis_mixes_the_coefficient_images(sets):
    matrix = np.random.default_rng(0).standard_normal((5, 3, 2)) @ [1, 1j]
    basis, coefficients, frames = TemporalBasis(matrix), random(2, 3, *sets, 4, 4), random(2, 5, *sets, 4, 4)
    assert basis(coefficients).dtype == torch.complex64
    assert np.allclose(basis(coefficients), np.einsum("tk,bk...->bt...", matrix, coefficients), atol=1e-5)
    assert np.allclose(basis.adjoint(frames), np.einsum("tk,bt...->bk...", matrix.conj(), frames), atol=1e-5)


@pytest.mark.parametrize("kind", ["coils", "spokes"])
def test_the_linear_stage_is_a_dense_solve_with_the_effort_of_the_outer_operator(kind):
    series, size = Series(OPERATORS[kind](), FRAMES), 2 * 48
    r, data, weight = random(2, 2, *SHAPE), series(random(2, FRAMES, *SHAPE, seed=1)), torch.tensor([0.03, 2])
    operator = series @ BASIS
    found = operator.linear_stage(r, weight, operator.adjoint(data))
    units = torch.einsum("tk,nkhw->nthw", BASIS, torch.eye(size).view(size, 2, *SHAPE) + 0j)
    columns = torch.stack([series(each.expand(2, -1, -1, -1)).flatten(1) for each in units], 2)
    for item, matrix in enumerate(columns):
        gram = matrix.mH @ matrix + weight[item] * torch.eye(size)
        target = matrix.mH @ data[item].flatten() + weight[item] * r[item].flatten()
        torch.testing.assert_close(found[item].flatten(), torch.linalg.solve(gram, target), atol=5e-3, rtol=0)


@pytest.mark.parametrize("kind", ["coils", "spokes"])
@pytest.mark.parametrize("frames", [None, FRAMES])
def test_a_factor_changes_only_the_units_of_the_image(kind, frames):
    outer = Series(OPERATORS[kind](), frames) if frames else OPERATORS[kind]()
    kspace = outer(random(2, frames, *SHAPE) if frames else random(6, *SHAPE))
    solver = DDVAMPPlusPlus(SHRINKING.denoiser, iterations=2, switch=2)
    alone, composed = (solver.prepare(kspace, each) for each in (outer, outer @ Scaling(4) @ Scaling(2)))
    for name in ("y", "noise_variance", "samples"):
        torch.testing.assert_close(getattr(composed, name), getattr(alone, name))
    torch.testing.assert_close(composed.gain, 64 * alone.gain)
    torch.testing.assert_close(8 * solver.run(composed).image, solver.run(alone).image, atol=2e-3, rtol=0)


def test_the_normal_operator_is_the_outer_ones_own():
    outer = Scaling(2)
    outer.normal = lambda image: 5 * image
    assert (outer @ Scaling(3)).normal(torch.ones(1, 2, 2)).unique().tolist() == [45]


def test_gradients_reach_both_parts_and_both_follow_a_move():
    basis, maps = nn.Parameter(BASIS.clone()), nn.Parameter(MAPS.clone())
    operator = Series(MultiCoil(MASKS, maps, cg_steps=2), FRAMES) @ basis
    SHRINKING(operator(random(2, 2, *SHAPE)).detach(), operator).abs().square().sum().backward()
    assert [each.grad.isfinite().all() and each.grad.any() for each in operator.parameters()] == [True] * 2
    assert operator.to("meta")(random(2, 2, *SHAPE).to("meta")).is_meta


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: Series(SingleCoil(MASKS), FRAMES) @ BASIS.T, "fit 3 frames"),
        (lambda: SingleCoil(MASKS) @ BASIS[0], r"\(frames, components\)"),
        (lambda: (Series(SingleCoil(MASKS), FRAMES) @ BASIS)(random(2, 3, *SHAPE)), "2 components"),
        (lambda: (MultiCoil(MASKS[0], MAPS) @ BASIS)(random(1, 2, *SHAPE)), "use `Series`"),
        (lambda: SHRINKING(random(1, 3, *SHAPE), MultiCoil(MASKS[0], MAPS) @ BASIS), "3 frames"),
    ],
)
def test_shapes_that_do_not_fit_are_named(slip, message):
    with pytest.raises(InputError, match=message):
        slip()


def test_a_wrong_adjoint_is_named_inside_a_composition():
    outer = MultiCoil(MASKS, MAPS)
    with pytest.warns(DivergenceWarning, match="`adjoint` of Scaling"):
        CGSense(iterations=2)(outer(random(6, *SHAPE)), outer @ Scaling(1, 2))


def test_the_shipped_denoiser_recovers_echoes_that_each_hold_a_twelfth_of_the_lines(head):
    image, times = head[0, ::2, ::2], torch.linspace(10, 200, 24)
    decays = torch.exp(-times[:, None] / torch.linspace(20, 250, 50))
    basis = TemporalBasis(torch.linalg.svd(decays).U[:, :3])
    truth = (image * torch.exp(-times[:, None, None] / (230 - 200 * image)))[None] + 0j
    masks = torch.arange(32) % 12 == 5 * torch.arange(24)[:, None] % 12
    scanner = Series(MultiCoil(masks[:, None], coil_maps(np.random.default_rng(0), 4, (32, 32))), 24)
    kspace = scanner(truth) + 0.005 * random(1, 24, 4, 32, 32)
    ours, linear = (basis(solver(kspace, scanner @ basis)) for solver in (load_solver("fast"), CGSense()))
    assert nmse_db(ours, truth) < min(-18, nmse_db(linear, truth) - 5)

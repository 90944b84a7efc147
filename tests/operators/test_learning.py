"""Operators whose tensors an optimiser changes, and masks, which it cannot."""

import pytest
import torch
from torch import nn

from tests.solvers.phantoms import cartesian, nmse_db, phantom, seeded
from vamp_torch import InputError, MultiCoil, NonCartesian, SingleCoil
from vamp_torch.operators import DenseMatrix, Series
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import VDAMP, DDVAMPPlusPlus

pytestmark = pytest.mark.filterwarnings("error::vamp_torch.DivergenceWarning")

SHAPE, MASK = (8, 8), torch.arange(8) % 2 == 0
MAPS, POINTS, IMAGE = cartesian(MASK, SHAPE, coils=3).maps, radial(SHAPE, 6), phantom(SHAPE)
CASES = {
    "maps": (MAPS, lambda maps: MultiCoil(MASK, maps)),
    "maps with no batch": (MAPS[0].mT, lambda maps: MultiCoil(MASK, maps)),
    "non-Cartesian maps": (MAPS[0], lambda maps: NonCartesian(POINTS, SHAPE, maps)),
    "trajectory": (POINTS[None], lambda points: NonCartesian(points, SHAPE)),
    "trajectory with no batch": (POINTS, lambda points: NonCartesian(points, SHAPE, MAPS)),
    "matrix": (
        torch.randn(48, 64, dtype=torch.complex64, generator=seeded()) / 8,
        lambda matrix: DenseMatrix(matrix, SHAPE),
    ),
}
SOLVER = DDVAMPPlusPlus(lambda noisy, sigma: 0.9 * noisy, iterations=2, switch=1)


def solve(operator):
    return SOLVER(operator(IMAGE), operator, noise_variance=1e-2, scale=10)


@pytest.mark.parametrize("learnt", [nn.Parameter, torch.Tensor.requires_grad_])
@pytest.mark.parametrize("name", CASES)
def test_an_operator_follows_its_optimiser(name, learnt):
    start, build = CASES[name]
    operator = build(tensor := learnt(start.clone()))
    assert [each is tensor for each in Series(operator, 2).parameters()] == [True] * (learnt is nn.Parameter)
    optimiser = torch.optim.Adam([tensor], lr=0.05)
    for _ in range(2):
        with torch.no_grad():
            operator.normal(IMAGE)  # nothing that this makes may be kept
        optimiser.zero_grad()
        (solve(operator) - IMAGE).abs().square().sum().backward()
        optimiser.step()
    fresh = build(tensor.detach().clone())
    assert nmse_db(fresh(IMAGE), build(start)(IMAGE)) > -30
    for use in (solve, lambda each: each(IMAGE), lambda each: each.normal(IMAGE)):
        assert nmse_db(use(operator), use(fresh)) < -80


def test_a_call_without_autograd_does_not_cut_a_trajectorys_gradient():
    points = POINTS.clone().requires_grad_()
    operator = NonCartesian(1 * points, SHAPE)
    operator.spectrum(IMAGE)
    assert operator.normal(IMAGE).requires_grad


def test_probabilities_may_be_a_parameter():
    assert len(list(VDAMP(probabilities=nn.Parameter(torch.ones(SHAPE))).parameters())) == 1


@pytest.mark.parametrize(
    "build",
    [SingleCoil, lambda mask: MultiCoil(mask, MAPS), lambda m: NonCartesian(POINTS, SHAPE, mask=m[:1])],
)
def test_weights_are_not_taken_for_a_mask(build):
    for value in (0.01, -1, torch.nan):
        with pytest.raises(InputError, match="0 and 1"):
            build(torch.full((8,), value))
    with pytest.raises(InputError, match="no gradient"):
        build(nn.Parameter(torch.ones(8)))
    for mask in (MASK.float(), 2 * MASK.numpy().astype("uint16"), MASK + 0j):
        torch.testing.assert_close(build(mask)(IMAGE), build(MASK)(IMAGE))

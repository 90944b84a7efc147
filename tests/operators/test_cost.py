"""Each operator call is about one kernel launch on a GPU. Making few must not change a result."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.operators.test_series import MAPS, SHAPE, random
from vamp_torch.operators import MultiCoil, NonCartesian, gridding, point_mask
from vamp_torch.operators.krylov import conjugate_gradients, lanczos_quadrature
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import DDVAMPPlusPlus


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count += not operator.is_view and "empty" not in operator.__name__
        return operator(*args, **(kwargs or {}))


def calls(function, *arguments, **options):
    with Calls() as counter:
        function(*arguments, **options)
    return counter.count


def test_the_inner_loops_make_few_calls():
    image, spokes = random(2, *SHAPE), NonCartesian(radial(SHAPE, 4), SHAPE, MAPS)
    assert calls(conjugate_gradients, lambda x: x, image, image, steps=10, tolerance=0) <= 130
    assert calls(lanczos_quadrature, lambda x: x, image, 6) <= 140
    assert calls(MultiCoil(torch.ones(8), MAPS).normal, image) <= 8
    assert calls(spokes, image) <= 20 and calls(spokes.adjoint, spokes(image)) <= 20


def test_a_long_trajectory_is_gridded_in_parts_with_the_same_result(monkeypatch):
    operator, image = NonCartesian(radial(SHAPE, 8).unflatten(0, (2, 4)), SHAPE, MAPS), random(2, *SHAPE)
    samples = operator(image)
    gridded = operator.adjoint(samples)
    monkeypatch.setattr(gridding, "_MOST_PRODUCTS", 1100)  # seven samples of three coils
    torch.testing.assert_close(operator(image), samples)
    torch.testing.assert_close(operator.adjoint(samples), gridded)


@pytest.mark.parametrize("sets", [(), (2,)])
@pytest.mark.parametrize("lines", [(1, 1), (6, 1), (1, 8), (6, 8)])
def test_the_normal_operator_is_the_adjoint_after_the_forward(lines, sets):
    mask, image = random(2, *lines, seed=4).real > -0.5, random(2, *sets, *SHAPE)
    operator = MultiCoil(mask, random(2, *sets, 3, *SHAPE, seed=1))
    torch.testing.assert_close(operator.normal(image), operator.adjoint(operator(image)), atol=1e-4, rtol=0)


def test_results_do_not_depend_on_the_default_type():
    def results():
        solver = DDVAMPPlusPlus(lambda noisy, sigma: 0.8 * noisy, iterations=3, switch=1)
        operators = MultiCoil(point_mask(SHAPE, 2)[0], MAPS), NonCartesian(points, SHAPE, MAPS)
        return [solver(operator(image), operator) for operator in operators]

    image, points = random(1, *SHAPE), radial(SHAPE, 6)
    expected = results()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(results(), expected)
    finally:
        torch.set_default_dtype(torch.float32)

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
from vamp_torch import InputError, MultiCoil, NonCartesian, reconstruct
from vamp_torch.operators import DenseMatrix, Series, line_mask
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import CGSense

SHAPE = (8, 12)
MASK = torch.arange(12) % 2 == 0
COILS = cartesian(MASK, SHAPE, coils=3)
OPERATORS = {
    "one coil": cartesian(MASK, SHAPE),
    "coils": COILS,
    "real": cartesian(MASK, SHAPE, coils=3, real=True),
    "radial": NonCartesian(radial(SHAPE, 6), SHAPE, COILS.maps),
    "dense": DenseMatrix(torch.randn(70, 96, dtype=torch.complex64, generator=seeded()), SHAPE),
    "series": Series(COILS, 2),
}
pytestmark = pytest.mark.filterwarnings("error::vamp_torch.DivergenceWarning")


def as_real(tensors):
    return (torch.view_as_real(tensors) if tensors.is_complex() else tensors).flatten(1).double()


def normal_equations(problem):
    """A^H A and A^H y over the reals, from the forward operator alone."""
    like = problem.backprojection
    basis = torch.eye(like.numel()).view(-1, *like.shape[1:])
    if like.is_complex():
        basis = torch.stack([basis + 0j, basis * 1j], 1).flatten(0, 1)
    matrix = as_real(problem.operator(basis)).T
    return matrix.T @ matrix, matrix.T @ as_real(problem.y)[0]


@pytest.mark.parametrize("name", OPERATORS)
def test_it_reaches_the_dense_solution(name):
    operator, solver = OPERATORS[name], CGSense(weight=0.05, iterations=60)
    truth = phantom(SHAPE, batch=2)[None] if name == "series" else phantom(SHAPE, real=name == "real")
    problem = solver.prepare(measure(operator, truth, 1e-3), operator, noise_variance=1e-3)
    normal, right = normal_equations(problem)
    gain = right @ normal @ right / (right @ right) if name == "dense" else 1
    expected = torch.linalg.solve(normal + 0.05 * gain * torch.eye(len(normal)), right)
    assert nmse_db(as_real(solver.run(problem).image), expected[None]) < -60


def test_each_step_is_the_best_in_its_krylov_space():
    solver = CGSense(weight=0.05, iterations=4)
    problem = solver.prepare(measure(COILS, phantom(SHAPE), 1e-3), COILS)
    normal, right = normal_equations(problem)
    normal += 0.05 * torch.eye(len(normal))
    for state in solver.iterate_on(problem):
        space = torch.stack([normal.matrix_power(power) @ right for power in range(state.iteration)], 1)
        expected = space @ torch.linalg.solve(space.T @ normal @ space, space.T @ right)
        assert nmse_db(as_real(state.image), expected[None]) < -80


def test_steps_past_the_solution_leave_it_alone():
    operator = OPERATORS["one coil"]
    kspace = measure(operator, phantom(SHAPE), 1e-3)
    assert nmse_db(CGSense(weight=0, iterations=100)(kspace, operator), operator.adjoint(kspace)) < -100


def test_the_weight_depends_on_no_units():
    kspace, solver = measure(COILS, phantom(SHAPE), 1e-3), CGSense(weight=0.1)
    assert nmse_db(1e3 * solver(kspace, MultiCoil(MASK, 1e3 * COILS.maps)), solver(kspace, COILS)) < -80
    masks = torch.stack([line_mask(24, 2, seed=seed).expand(16, 24) for seed in (0, 1)])
    check_items_are_independent(solver, masks, real=True)


def test_it_runs_without_the_host():
    check_runs_without_the_host(CGSense(iterations=2), cartesian(MASK, SHAPE, coils=3), SHAPE)


def test_it_unfolds_a_scan_by_name(head):
    scan = simulate(head, coils=8, acceleration=2)
    ours, plain = (reconstruct(scan.kspace, scan.mask, solver=name) for name in ("cg-sense", "zero-filled"))
    assert nmse_db(ours.reconstruction, head) < nmse_db(plain.reconstruction, head) - 3
    with pytest.raises(InputError, match="weight is -1"):
        reconstruct(scan.kspace, scan.mask, solver="cg-sense", options={"weight": -1})

"""Steps with geometrically compressed maps, against the dense solution with all coils."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.solvers.phantoms import nmse_db
from vamp_torch.calibration.geometric import with_fewer_coils
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.rough_steps import MultiCoilWithRoughSteps
from vamp_torch.simulation.synthesis import white_noise

SHAPE = (12, 16)
COLUMNS, ROWS = (torch.arange(16) % 3 == 0)[None, None], (torch.arange(12) % 3 == 0)[None, :, None]
POINTS = (torch.arange(12 * 16) % 5 < 2).view(1, *SHAPE)


def local_coils(seed, sets=1):
    """Twelve, each of which sees a few rows and columns."""
    rng = np.random.default_rng(seed)
    rows, columns = torch.meshgrid(*(torch.linspace(0, 1, size) for size in SHAPE), indexing="ij")
    places = torch.from_numpy(rng.random((2, sets, 12, 1, 1))).float()
    maps = torch.exp(-3 * ((rows - places[0]) ** 2 + (columns - places[1]) ** 2) + 6j * places[0])
    return (maps / maps.norm(dim=1, keepdim=True))[None].squeeze(1)


def draw(seed, maps):
    return white_noise(np.random.default_rng(seed), maps[..., 0, :, :])


def dense_solution(operator, r, weight, backprojection):
    basis = torch.eye(r.numel(), dtype=r.dtype).view(-1, *r.shape[1:])
    matrix = operator.adjoint(operator(basis)).flatten(1).T.cdouble() + weight * torch.eye(r.numel())
    return matrix, torch.linalg.solve(matrix, (backprojection + weight * r).flatten().cdouble())


@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("mask", [COLUMNS, ROWS])
def test_fewer_coils_give_nearly_the_same_normal_operator(mask, sets):
    maps = local_coils(0, sets)
    fewer, image = with_fewer_coils(maps, mask), draw(1, maps)
    assert fewer.shape[-3] <= 3 * sets
    assert nmse_db(MultiCoil(mask, fewer).normal(image), MultiCoil(mask, maps).normal(image)) < -20


def test_only_slices_under_lines_are_compressed_and_each_as_if_alone():
    masks = torch.cat([each.expand(1, *SHAPE) for each in (COLUMNS, ROWS, POINTS)])
    maps = torch.cat([local_coils(seed) for seed in range(3)])
    together, image = with_fewer_coils(maps, masks), draw(1, maps)
    assert with_fewer_coils(maps[2:], POINTS) is None and torch.equal(together[2], maps[2])
    for item, mask in enumerate((COLUMNS, ROWS)):
        alone = MultiCoil(mask, with_fewer_coils(maps[[item]], mask)).normal(image[[item]])
        torch.testing.assert_close(MultiCoil(masks, together).normal(image)[[item]], alone)


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([COLUMNS, ROWS]), st.integers(1, 2), st.integers(1, 3))
def test_no_call_raises_the_cost_and_the_true_solution_stays_however_rough_the_maps(seed, mask, sets, kept):
    maps, weight = local_coils(seed, sets), torch.tensor([0.02])
    rough = with_fewer_coils(maps, mask)[..., :kept, :, :]
    operator = MultiCoilWithRoughSteps(mask, maps, rough, real=False, cg_steps=4)
    r, backprojection = draw(seed + 1, maps), operator.normal(draw(seed + 2, maps))
    matrix, truth = dense_solution(MultiCoil(mask, maps), r, weight, backprojection)
    x, costs = r, []
    for _ in range(6):
        error = x.flatten() - truth
        costs.append((error.conj() @ matrix @ error).real.item())
        x = operator.linear_stage(r, weight, backprojection, x)
    assert costs == sorted(costs, reverse=True) and costs[-1] < 0.3 * costs[0]
    truth = truth.cfloat().view_as(r)
    assert nmse_db(operator.linear_stage(r, weight, backprojection, truth), truth) < -80


def test_many_steps_take_all_coils():
    maps, weight = local_coils(0), torch.tensor([0.1])
    operator = MultiCoilWithRoughSteps(COLUMNS, maps, maps[:, :1], real=False, cg_steps=40)
    r, backprojection = draw(1, maps), operator.normal(draw(2, maps))
    truth = dense_solution(operator, r, weight, backprojection)[1].cfloat().view_as(r)
    assert nmse_db(operator.linear_stage(r, weight, backprojection), truth) < -60

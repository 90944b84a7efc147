import pytest
import torch
from fastmri.data.subsample import RandomMaskFunc
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch import InputError
from vamp_torch.operators import line_mask, point_mask

PATTERNS = ["variable-density", "random", "equispaced"]


@given(st.integers(16, 400), st.floats(1, 8), st.integers(0, 99))
def test_variable_density_spends_the_budget_exactly(width, acceleration, seed):
    mask = line_mask(width, acceleration, seed=seed)
    assert mask.sum() == round(width / acceleration)
    assert mask[width // 2]
    assert torch.equal(mask, line_mask(width, acceleration, seed=seed))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_pattern_reaches_its_acceleration_on_average(pattern):
    masks = torch.stack([line_mask(368, 4, pattern=pattern, seed=seed) for seed in range(30)])
    assert masks.float().mean().item() == pytest.approx(0.25, abs=0.01)
    assert masks[:, 170:199].all()


def test_the_random_pattern_is_fastmris():
    expected, _ = RandomMaskFunc([0.08], [4])((1, 368, 1), seed=3)
    assert torch.equal(line_mask(368, 4, pattern="random", seed=3), expected.flatten().bool())


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_centre_that_uses_the_whole_budget(pattern):
    assert line_mask(64, 4, pattern=pattern, centre_fraction=0.25).nonzero().flatten().tolist() == [
        *range(24, 40)
    ]
    seven = line_mask(65, 65 / 7, pattern=pattern, centre_fraction=7 / 65)
    assert seven.nonzero().flatten().tolist() == [*range(29, 36)]
    with pytest.raises(InputError, match="centre fraction"):
        line_mask(64, 4, pattern=pattern, centre_fraction=0.37)


@pytest.mark.parametrize("acceleration", [1, 2, 8])
def test_points_follow_their_probabilities(acceleration):
    draws = [point_mask((37, 50), acceleration, seed=seed) for seed in range(60)]
    probabilities = draws[0][1]
    assert probabilities.mean().item() == pytest.approx(1 / acceleration, rel=1e-3)
    assert probabilities[18, 25] == 1
    assert probabilities.min() > 0
    assert (torch.stack([mask for mask, _ in draws]).float().mean(0) - probabilities).abs().mean() < 0.06


@pytest.mark.parametrize("acceleration", [0.5, float("nan"), float("inf")])
def test_impossible_accelerations_are_refused(acceleration):
    with pytest.raises(InputError, match="acceleration"):
        line_mask(64, acceleration)

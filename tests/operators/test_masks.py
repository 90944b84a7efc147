import numpy as np
import pytest
import torch
from fastmri.data.subsample import RandomMaskFunc
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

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


def test_a_seed_keeps_its_mask():
    assert line_mask(32, 4, seed=1).nonzero().flatten().tolist() == [10, 13, 14, 15, 16, 17, 18, 24]
    assert point_mask((6, 8), 4, seed=1)[0].flatten().nonzero().flatten().tolist() == [
        4,
        20,
        21,
        28,
        33,
        34,
        35,
    ]


@given(st.integers(16, 400), st.integers(1, 8), st.none() | st.integers(0, 16))
def test_a_lattice_is_every_rth_line_and_the_calibration_lines(width, rate, lines):
    mask = line_mask(width, rate, pattern="lattice", centre_fraction=lines and lines / width)
    lines = min(24, width // 4) if lines is None else lines
    first = width // 2 - lines // 2
    expected = {*range(width // 2 % rate, width, rate), *range(first, first + lines)}
    assert set(mask.nonzero().flatten().tolist()) == expected


@given(st.integers(16, 48), st.integers(16, 48), st.floats(1, 12), st.integers(0, 99))
def test_a_poisson_disc_spends_the_budget_and_has_a_full_centre(rows, columns, rate, seed):
    mask, probabilities = point_mask((rows, columns), rate, pattern="poisson", centre_fraction=0.2, seed=seed)
    assert mask.sum() == round(rows * columns / rate)
    assert mask[rows // 2 - 1 : rows // 2 + 2, columns // 2 - 1 : columns // 2 + 2].all()
    assert probabilities.min() > 0
    assert torch.equal(
        mask, point_mask(mask.shape, rate, pattern="poisson", centre_fraction=0.2, seed=seed)[0]
    )


def test_a_poisson_disc_follows_its_density_without_clusters_or_holes():
    (disc, probabilities), (points, _) = (
        point_mask((160, 160), 8, pattern="poisson"),
        point_mask((160, 160), 8),
    )
    assert disc[69:92, 69:92].all()
    assert not torch.equal(disc, point_mask((160, 160), 8, pattern="poisson", seed=1)[0])
    distance = np.hypot(*np.mgrid[-80:80, -80:80])
    for inner, outer in ((18, 30), (30, 60), (60, 120)):
        ring = (inner <= distance) & (distance < outer)
        assert disc.numpy()[ring].mean() == pytest.approx(probabilities.numpy()[ring].mean(), rel=0.15)
    pairs, holes = zip(
        *(
            ((m[:40, 1:] & m[:40, :-1]).sum(), distance_transform_edt(~m)[4:-4, 4:-4].max())
            for m in (disc, points)
        ),
        strict=True,
    )
    assert 10 * pairs[0] < pairs[1]
    assert holes[0] < 0.75 * holes[1]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: line_mask(64, 2.5, pattern="lattice"), "whole number"),
        (lambda: line_mask(64, 2, pattern="lattice", centre_fraction=24), "0 to 1"),
        (lambda: line_mask(64, 2, centre_fraction=float("nan")), "0 to 1"),
        (lambda: line_mask(64, 2, pattern="poisson"), "or lattice"),
        (lambda: point_mask((32, 32), pattern="lattice"), "or poisson"),
        (lambda: point_mask((32, 32), pattern="poisson", centre_fraction=0.6), "needs more samples"),
    ],
)
def test_what_does_not_suit_a_pattern_is_refused(draw, message):
    with pytest.raises(InputError, match=message):
        draw()

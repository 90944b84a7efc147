import fastmri
import numpy as np
import pytest
import torch
from fastmri.data.subsample import RandomMaskFunc
from fastmri.data.transforms import apply_mask
from torch import nn
from torch import view_as_real as pairs

from tests.operators.test_composition import BASIS, SHRINKING
from tests.operators.test_series import FRAMES, OPERATORS, SHAPE, random
from vamp_torch import InputError
from vamp_torch.operators import MultiCoil, NonCartesian, Series, SingleCoil
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.simulation.trajectories import radial


def undersampled(views, seed=0):
    return apply_mask(fastmri.fft2c(pairs(views)), RandomMaskFunc([0.2], [2]), seed=seed)[:2]


@pytest.mark.parametrize("shape", [(16, 16), (12, 16)])
@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize("batching", ["slice", "volume", "loader"])
def test_what_apply_mask_returns_is_taken_as_it_is(shape, coils, batching):
    images = random(1 if batching == "slice" else 2, *shape)
    maps = coil_maps(np.random.default_rng(0), 3, shape)
    views = maps * images[:, None] if coils else images
    if batching == "volume":
        kspace, mask = undersampled(views)
    else:
        kspace, masks = map(torch.stack, zip(*map(undersampled, views, range(2)), strict=False))
        mask = masks[0] if batching == "slice" else masks
    lines, samples = mask.view(-1, 1, 16) > 0, torch.view_as_complex(kspace)
    theirs = MultiCoil(mask, pairs(maps)) if coils else SingleCoil(mask)
    ours = MultiCoil(lines, maps) if coils else SingleCoil(lines)

    torch.testing.assert_close(theirs(pairs(images)), samples)
    torch.testing.assert_close(theirs.adjoint(kspace), ours.adjoint(samples))
    torch.testing.assert_close(theirs.normal(pairs(images)), ours.normal(images))
    torch.testing.assert_close(SHRINKING(kspace, theirs), SHRINKING(samples, ours))


@pytest.mark.parametrize("kind", [*OPERATORS, "spokes of one coil"])
def test_series_and_compositions_take_pairs(kind):
    frames = OPERATORS[kind]() if kind in OPERATORS else NonCartesian(radial(SHAPE, 4), SHAPE)
    frames.cg_steps = 2
    operator, coefficients = Series(frames, FRAMES) @ BASIS, random(2, 2, *SHAPE)
    kspace = operator(coefficients)
    torch.testing.assert_close(operator(pairs(coefficients)), kspace)
    torch.testing.assert_close(operator.adjoint(pairs(kspace)), operator.adjoint(kspace))
    torch.testing.assert_close(SHRINKING(pairs(kspace), operator), SHRINKING(kspace, operator))


@pytest.mark.parametrize(
    "build",
    [lambda maps: MultiCoil(torch.ones(8), maps), lambda maps: NonCartesian(radial(SHAPE, 4), SHAPE, maps)],
)
def test_maps_in_pairs_can_be_learnt(build):
    gradients = []
    for maps in map(nn.Parameter, (random(3, *SHAPE), pairs(random(3, *SHAPE)))):
        operator = build(maps)
        SHRINKING(build(maps.detach())(random(1, *SHAPE)), operator).abs().sum().backward()
        gradients += [each.grad for each in operator.parameters()]
    torch.testing.assert_close(pairs(gradients[0]), gradients[1], atol=1e-3, rtol=1e-3)


def test_a_mask_that_was_meant_along_the_other_axis_is_refused():
    kspace, mask = undersampled(random(16, 16))
    rows = torch.view_as_complex(kspace).mT[None]
    assert SHRINKING(rows, SingleCoil(mask > 0)).equal(SHRINKING(rows, SingleCoil(mask[0])))
    for data, ambiguous in ((kspace[None], mask > 0), (rows, mask)):
        with pytest.raises(InputError, match="rows or columns"):
            SHRINKING(data, SingleCoil(ambiguous))

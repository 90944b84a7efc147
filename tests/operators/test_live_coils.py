import numpy as np
import pytest
import torch
from torch.nn import functional

from vamp_torch import InputError
from vamp_torch.operators import MultiCoil, NonCartesian, Series
from vamp_torch.simulation.synthesis import coil_maps, white_noise
from vamp_torch.simulation.trajectories import radial
from vamp_torch.solvers import DDVAMPPlusPlus

SHAPE, COILS = (32, 32), (2, 5)
LIVE = torch.arange(max(COILS)) < torch.tensor(COILS)[:, None]
KINDS = {
    "lines": lambda maps: MultiCoil(torch.arange(32) % 3 < 2, maps, cg_steps=3),
    "spokes": lambda maps: NonCartesian(radial(SHAPE, 16), SHAPE, maps, cg_steps=3),
}


def padded(array, axis):
    return functional.pad(array, (0, 0) * (-1 - axis) + (0, max(COILS) - array.shape[axis]))


@pytest.mark.parametrize("frames", [None, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_padded_with_coils_is_solved_as_each_slice_alone(head, kind, frames):
    rng = np.random.default_rng(0)
    solver = DDVAMPPlusPlus(lambda noisy, sigma: 0.8 * noisy, iterations=3, switch=1, learn_noise=True)
    image = head[:, ::2, ::2] + 0j
    image = image[:, None].expand(-1, frames, -1, -1) if frames else image
    maps, samples, alone = [coil_maps(rng, coils, SHAPE) for coils in COILS], [], []
    for each in maps:
        operator = Series(KINDS[kind](each), frames) if frames else KINDS[kind](each)
        clean = operator(image)
        samples.append(clean + 0.02 * white_noise(rng, clean))
        alone.append(solver.prepare(samples[-1], operator))

    operator = KINDS[kind](torch.stack([padded(each, -3) for each in maps]).repeat_interleave(frames or 1, 0))
    operator.live_coils = LIVE.repeat_interleave(frames or 1, 0)
    kspace = torch.cat([padded(each, -3) for each in samples])
    together = solver.prepare(kspace, Series(operator, frames) if frames else operator)

    for name in ("noise_variance", "samples"):
        expected = torch.cat([getattr(problem, name) for problem in alone])
        torch.testing.assert_close(getattr(together, name), expected, atol=0, rtol=1e-5)
    expected = torch.cat([solver.run(problem).image for problem in alone])
    torch.testing.assert_close(solver.run(together).image, expected, atol=1e-4, rtol=0)


def test_copies_keep_the_live_coils_and_a_state_dict_does_not():
    maps = torch.ones(2, 5, *SHAPE) + 0j
    operator = NonCartesian(radial(SHAPE, 8).unflatten(0, (2, 4)), SHAPE, maps)
    operator.live_coils = LIVE
    for copy in (operator.with_maps(2 * maps), operator.with_density_weights()):
        assert copy.live_coils.equal(LIVE) and "live_coils" not in copy.state_dict()
    assert operator.of_items([1]).live_coils.equal(LIVE[1:]) and operator.live_coils.equal(LIVE)


def test_live_coils_of_another_shape_are_refused():
    operator = KINDS["lines"](torch.ones(4, *SHAPE) + 0j)
    operator.live_coils = LIVE
    with pytest.raises(InputError, match=r"\(batch, coils\)"):
        operator.measured(torch.ones(2, 4, *SHAPE) + 0j)

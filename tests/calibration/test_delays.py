import numpy as np
import pytest
import torch

from vamp_torch.calibration.delays import delayed, estimate_delays, with_even_phase
from vamp_torch.operators import NonCartesian
from vamp_torch.simulation.synthesis import coil_maps, random_phase, white_noise
from vamp_torch.simulation.trajectories import radial, spiral


def estimate(head, nominal, delays, coils, drift=0.0, noise=0.01):
    rng = np.random.default_rng(0)
    image = torch.polar(head, random_phase(rng, head[0], 1))
    steps = nominal[:, 1] - nominal[:, 0]
    moved = nominal + (steps @ torch.tensor([[delays[0], delays[2]], [delays[2], delays[1]]]))[:, None]
    kspace = NonCartesian(moved, (64, 64), coil_maps(rng, coils, (64, 64)))(image)
    kspace = kspace * torch.exp(drift * (1 + 1j) * torch.linspace(0, -1, len(nominal)))[:, None]
    found = estimate_delays(kspace + noise * white_noise(rng, kspace), nominal[None], kspace[:, 0] != 0)
    return found, moved


@pytest.mark.parametrize("delays", [(0.0, 0.0, 0.0), (-0.6, -0.3, 0.1), (2.5, 3.0, 0.0)])
@pytest.mark.parametrize("golden", [False, True])
@pytest.mark.parametrize(("coils", "drift"), [(6, 0.3), (2, 0.3), (1, 0)])
def test_delays_are_found(head, delays, golden, coils, drift):
    nominal = radial((64, 64), 21, golden=golden)
    found, moved = estimate(head, nominal, delays, coils, drift, noise=0.01 if coils > 1 else 0.001)
    torch.testing.assert_close(found[0], torch.tensor(delays), atol=0.06, rtol=0)
    torch.testing.assert_close(delayed(nominal[None], found)[0], moved, atol=0.05, rtol=0)


def test_delays_are_found_from_a_partial_echo(head):
    found, _ = estimate(head, radial((64, 64), 21)[:, 54:], (0.8, 0.5, 0.0), 6)
    torch.testing.assert_close(found[0], torch.tensor([0.8, 0.5, 0]), atol=0.1, rtol=0)


def test_one_coil_whose_signal_drifts_goes_by_opposed_spokes(head):
    found, _ = estimate(head, radial((64, 64), 41), (-0.6, -0.7, 0.0), 1, drift=0.4)
    torch.testing.assert_close(found[0], torch.tensor([-0.6, -0.7, 0]), atol=0.1, rtol=0)


@pytest.mark.parametrize("nominal", [spiral((64, 64), 8, 2), radial((64, 64), 30)[:, 64:]])
def test_shots_that_do_not_cross_get_no_delays(head, nominal):
    assert not estimate(head, nominal, (0.0, 0.0, 0.0), 4)[0].any()


def test_spokes_are_turned_back_to_one_phase(head):
    rng, points = np.random.default_rng(0), radial((64, 64), 70)
    clean = NonCartesian(points, (64, 64), coil_maps(rng, 4, (64, 64)))(head * 1j)
    turns = torch.tensor(rng.normal(0, 0.4, (70, 1))).float()
    even = with_even_phase(clean * torch.exp(1j * (turns - turns.mean())), points[None], clean[:, 0] != 0)
    assert (even - clean).norm() < 0.02 * clean.norm()

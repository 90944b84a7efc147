import math

import numpy as np
import pytest
import torch

from tests.solvers.phantoms import seeded
from vamp_torch.calibration.levels import OuterSamples, estimate_noise_variance, estimate_scale
from vamp_torch.operators.fft import radius
from vamp_torch.simulation.synthesis import white_noise


def test_the_noise_level_comes_from_measured_outer_samples_only():
    noise = torch.randn(3, 200, 190, dtype=torch.complex64, generator=seeded())
    measured = (torch.rand(190, generator=seeded()) < 0.5).expand(3, 200, 190)
    kspace = (
        noise * torch.tensor([0.1, 3, 0])[:, None, None] + 1e3 * (radius((200, 190)) < 0.7) + 1e3 * ~measured
    )
    assert estimate_noise_variance(kspace, measured).tolist() == pytest.approx([0.01, 9, 0], rel=0.1)


def test_the_scale_puts_the_peak_at_six_tenths():
    assert estimate_scale(torch.tensor([[[3j, 1]], [[0, 0]]])).tolist() == pytest.approx([5, 1])


@pytest.mark.parametrize("shape", [(2, 16, 16), (2, 3, 16, 16), (2, 3, 2, 16, 16)])
def test_a_mask_that_only_broadcasts_counts_every_row(shape):
    kspace = torch.randn(shape, dtype=torch.complex64, generator=seeded()) * torch.arange(1, 17)[:, None]
    lines, distances = (torch.arange(16) % 2 == 0).view(*(1,) * (len(shape) - 1), 16), radius((1, 16))
    expected = kspace[..., 0].abs().flatten(1).median(1).values.square() / math.log(2)
    torch.testing.assert_close(estimate_noise_variance(kspace, lines, distances), expected)


@pytest.mark.parametrize("edge", [0.8, 0.95, 1.15])
@pytest.mark.parametrize("coils", [1, 3])
def test_filtered_corners_do_not_pass_for_the_noise(edge, coils):
    noise = white_noise(np.random.default_rng(0), torch.zeros(1, coils, 96, 96) + 0j)
    kspace = noise * (0.02 + 0.98 * torch.sigmoid((edge - radius((96, 96))) / 0.01))
    measured = (torch.arange(96) % 2 == 0).expand(1, 1, 96, 96)
    assert float(estimate_noise_variance(kspace * measured, measured)) == pytest.approx(2, rel=0.3)


@pytest.mark.parametrize("edge", [0.85, 0.97, 1.1])
def test_filtered_corners_are_found_where_the_signal_is_still_above_the_noise(edge):
    distances = radius((96, 96))
    whole = white_noise(np.random.default_rng(0), torch.zeros(1, 96, 96) + 0j) * (distances + 0.01) ** -2
    kspace = whole * (0.02 + 0.98 * torch.sigmoid((edge - distances) / 0.01))
    at_edge = 2 * edge**-4
    assert (
        at_edge / 2 < estimate_noise_variance(kspace, torch.ones(1, 96, 96, dtype=torch.bool)) < 3 * at_edge
    )


def test_a_signal_that_falls_steadily_is_no_filter():
    noise = white_noise(np.random.default_rng(0), torch.zeros(1, 96, 96) + 0j)
    kspace = noise * (1 + (radius((96, 96)) + 0.01) ** -6 / 100).sqrt()
    assert float(estimate_noise_variance(kspace, torch.ones(1, 96, 96, dtype=torch.bool))) == pytest.approx(
        2, rel=0.15
    )


def test_signal_in_one_corner_of_kspace_is_not_taken_for_a_noisy_coil():
    noise = white_noise(np.random.default_rng(0), torch.zeros(1, 4, 128, 128) + 0j)
    noise[0, 0, :40, :40] *= 4  # as the displaced echo of tissue beside that coil
    covariance = OuterSamples.of(noise, torch.ones(1, 1, 128, 128, dtype=torch.bool)).covariance()
    assert torch.linalg.cond(covariance) < 1.4

import math

import pytest
import torch

from tests.solvers.phantoms import seeded
from vamp_torch.calibration.levels import estimate_noise_variance, estimate_scale
from vamp_torch.operators.fft import radius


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

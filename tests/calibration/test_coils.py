import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.calibration.coils import mix_coils, principal_coils, whitening_matrix
from vamp_torch.calibration.levels import OuterSamples


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def covariance_of(noise):
    return (noise @ noise.mH / noise.shape[1])[None]


@given(st.integers(1, 12), st.integers(-12, 12))
def test_whitened_noise_is_independent_and_as_strong(coils, exponent):
    noise = 10.0**exponent * gaussian(coils, 2 * coils) @ gaussian(2 * coils, 200, seed=1)
    white = mix_coils(whitening_matrix(covariance_of(noise)), noise[None, ..., None])[0, ..., 0]
    relative = covariance_of(white)[0] / noise.abs().square().mean()
    torch.testing.assert_close(relative, torch.eye(coils).to(white), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "noise",
    [gaussian(4, 50) * torch.tensor([[1], [0], [2], [1]]), gaussian(4, 2), 0 * gaussian(4, 50)],
    ids=["dead coil", "too few samples", "no noise"],
)
def test_a_singular_covariance_gives_a_tame_matrix(noise):
    assert torch.linalg.cond(whitening_matrix(covariance_of(noise))) < 10


def test_the_covariance_comes_from_the_outermost_samples_whatever_a_spike_says():
    mixing = gaussian(4, 4)
    kspace = mix_coils(mixing, gaussian(1, 4, 200, 200, seed=1))
    kspace[..., 60:140, 60:140] *= 100
    kspace[0, 0, 0, 0] = 1e4
    estimate = OuterSamples.of(kspace, torch.ones(1, 1, 200, 200, dtype=torch.bool)).covariance()[0]
    truth = mixing @ mixing.mH
    drawn_to_white = 0.7 * truth + 0.3 * truth.trace() / 4 * torch.eye(4)
    assert (estimate - drawn_to_white).norm() < 0.08 * truth.norm()


@given(st.integers(1, 6))
def test_compression_keeps_the_largest_singular_values(count):
    kspace = gaussian(2, 6, 5, 7)
    matrix = principal_coils(kspace)[0][:, :count]
    expected = np.linalg.svd(kspace.flatten(2).numpy(), compute_uv=False)[:, :count]
    np.testing.assert_allclose(mix_coils(matrix, kspace).flatten(2).norm(dim=2), expected, rtol=1e-4)
    torch.testing.assert_close(matrix @ matrix.mH, torch.eye(count).to(matrix).expand(2, -1, -1))
    torch.testing.assert_close(matrix[1:], principal_coils(kspace[1:])[0][:, :count], atol=1e-4, rtol=0)


def test_an_empty_item_is_compressed_too():
    assert principal_coils(0 * gaussian(1, 4, 3, 3))[0].isfinite().all()

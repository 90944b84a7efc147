import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.calibration.coils import (
    compression_matrix,
    mix_coils,
    restoring_matrix,
    whitening_matrix,
)
from vamp_torch.errors import InputError


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def covariance_of(noise):
    return noise @ noise.mH / noise.shape[1]


@given(st.integers(1, 12), st.integers(-12, 12))
def test_whitened_noise_has_unit_covariance(coils, exponent):
    noise = 10.0**exponent * gaussian(coils, 2 * coils) @ gaussian(2 * coils, 200, seed=1)
    white = mix_coils(whitening_matrix(covariance_of(noise)), noise[None, ..., None])[0, ..., 0]
    torch.testing.assert_close(covariance_of(white), torch.eye(coils).to(white), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "noise",
    [gaussian(4, 50) * torch.tensor([[1], [0], [2], [1]]), gaussian(4, 2), 0 * gaussian(4, 50)],
    ids=["dead coil", "too few samples", "no noise"],
)
def test_a_singular_covariance_gives_a_tame_matrix(noise):
    assert torch.linalg.cond(whitening_matrix(covariance_of(noise))) < 10


def test_a_covariance_with_nan_is_refused():
    with pytest.raises(InputError, match="noise records"):
        whitening_matrix(torch.full((2, 2), torch.nan))


@given(st.integers(1, 6), st.integers(-25, 25))
def test_compression_keeps_the_largest_singular_values(count, exponent):
    kspace = gaussian(2, 6, 5, 7)
    matrix = compression_matrix(10.0**exponent * kspace, count)
    expected = np.linalg.svd(kspace.flatten(2).numpy(), compute_uv=False)[:, :count]
    np.testing.assert_allclose(mix_coils(matrix, kspace).flatten(2).norm(dim=2), expected, rtol=1e-4)
    torch.testing.assert_close(matrix @ matrix.mH, torch.eye(count).to(matrix).expand(2, -1, -1))
    torch.testing.assert_close(matrix[1:], compression_matrix(kspace[1:], count), atol=1e-4, rtol=0)


def test_an_empty_item_is_compressed_too():
    assert compression_matrix(0 * gaussian(1, 4, 3, 3), 2).isfinite().all()


@pytest.mark.parametrize("whitening", [None, whitening_matrix(covariance_of(gaussian(6, 10, seed=2)))])
def test_a_signal_of_low_rank_returns_to_the_scanners_coils(whitening):
    kspace = mix_coils(gaussian(2, 6, 3), gaussian(2, 3, 5, 7, seed=1))
    white = kspace if whitening is None else mix_coils(whitening, kspace)
    compression = compression_matrix(white, 3)
    restored = mix_coils(restoring_matrix(compression, whitening), mix_coils(compression, white))
    torch.testing.assert_close(restored, kspace, atol=1e-4, rtol=0)

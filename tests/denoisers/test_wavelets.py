import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.denoisers.wavelets import (
    SoftThreshold,
    Wavelets,
    soft_threshold,
    soft_threshold_slope,
    sure_threshold,
)
from vamp_torch.errors import InputError

both_types = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def noise(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@both_types
@pytest.mark.parametrize("name", ["haar", "db2", "sym4", "coif1"])
def test_transform_and_subbands_match_pywavelets(name, dtype):
    images, wavelets = noise(2, 32, 48, dtype=dtype), Wavelets(name, 2)
    coarse, *details = pywt.wavedec2(images.numpy(), name, mode="periodization", level=2)
    coefficients = wavelets.forward(images)
    np.testing.assert_allclose(
        coefficients, pywt.coeffs_to_array([coarse, *details], axes=(1, 2))[0], atol=1e-12
    )
    for band, expected in zip(wavelets.subbands(coefficients), [coarse, *sum(details, ())], strict=True):
        np.testing.assert_allclose(band, expected, atol=1e-12)


@given(st.integers(1, 13), st.integers(1, 13), st.sampled_from(["haar", "db2", "sym4"]), st.integers(0, 5))
def test_transform_is_orthonormal_at_any_size(height, width, name, levels):
    wavelets, identity = Wavelets(name, levels), torch.eye(height * width, dtype=torch.float64)
    pixels = identity.view(-1, height, width)
    matrix = wavelets.forward(pixels).flatten(1)
    torch.testing.assert_close(matrix @ matrix.T, identity)
    torch.testing.assert_close(wavelets.inverse(pixels).flatten(1), matrix.T)
    assert sum(band[0].numel() for band in wavelets.subbands(pixels)) == height * width


@pytest.mark.parametrize(("name", "levels"), [("bior2.2", 1), ("morl", 1), ("dmey", 1), ("haar", -1)])
def test_unusable_wavelets_are_refused(name, levels):
    with pytest.raises(InputError):
        Wavelets(name, levels)


@both_types
def test_soft_threshold_matches_pywavelets_and_its_slope_matches_differences(dtype):
    values, threshold = noise(200, dtype=dtype), torch.tensor(0.7, dtype=torch.float64)
    shrunk = soft_threshold(values, threshold)
    np.testing.assert_allclose(shrunk, pywt.threshold(values.numpy(), 0.7, "soft"), atol=1e-12)
    steps = [1e-8, 1e-8j] if dtype.is_complex else [1e-8]
    slopes = [((soft_threshold(values + step, threshold) - shrunk) / step).real for step in steps]
    torch.testing.assert_close(
        soft_threshold_slope(values, threshold), sum(slopes) / len(steps), atol=1e-6, rtol=0
    )


@both_types
def test_sure_threshold_is_nearly_as_good_as_one_that_knows_the_truth(dtype):
    truth = 5 * noise(2, 10000, dtype=dtype) * (torch.arange(10000) % 10 == 0)
    sigma = torch.tensor([0.3, 2.0], dtype=torch.float64)[:, None]
    noisy = truth + sigma * noise(2, 10000, dtype=dtype, seed=1)

    def error(threshold):
        return (soft_threshold(noisy, threshold) - truth).abs().square().mean(1)

    best = torch.stack([error(multiple * sigma) for multiple in torch.linspace(0, 3, 31)]).amin(0)
    assert (error(sure_threshold(noisy, sigma[:, 0] ** 2)[:, None]) < 1.03 * best).all()


@both_types
def test_denoiser_removes_noise_and_leaves_a_clean_image(dtype):
    truth = torch.zeros(2, 45, 38, dtype=dtype)
    truth[:, 8:30, 6:20] = 1
    sigma = torch.tensor([0.1, 0], dtype=torch.float64)
    noisy = truth.clone()
    noisy[0] += 0.1 * (2**0.5 if dtype.is_complex else 1) * noise(45, 38, dtype=dtype)
    denoised = SoftThreshold()(noisy, sigma)
    assert (denoised - truth)[0].norm() < 0.5 * (noisy - truth)[0].norm()
    torch.testing.assert_close(denoised[1], truth[1])

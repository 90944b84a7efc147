import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.denoisers.block_matching import BLOCK, match_blocks, tiles
from vamp_torch.denoisers.bm3d import BM3D
from vamp_torch.evaluation.demo import head_slice

denoise = BM3D()
DTYPES = [torch.float32, torch.complex64]


def noise(*shape, dtype=torch.float32, seed=0):
    """Unit variance in each real part."""
    values = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    return values * 2**0.5 if dtype.is_complex else values


def error_db(estimate, truth):
    return 20 * torch.log10((estimate - truth).norm() / truth.norm()).item()


def psnr(estimate, truth):
    return -10 * (estimate - truth).abs().square().mean().log10().item()


@pytest.fixture(scope="module")
def head():
    return head_slice()[:, 40:190, 80:144]


# What bm3d.bm3d 4.0.3 reaches on the same noisy images.
@pytest.mark.parametrize(("level", "peer_psnr"), [(10, 33.98), (25, 28.88), (50, 25.19)])
def test_psnr_is_close_to_the_bm3d_package(head, level, peer_psnr):
    sigma = torch.tensor([level / 255])
    assert psnr(denoise(head + sigma * noise(*head.shape), sigma), head) > peer_psnr - 0.3


def test_smooth_phase_costs_little_beside_a_real_image(head):
    sigma = torch.tensor([0.1])
    truth = head * torch.exp(1j * torch.linspace(0.5, 1, head.shape[-1]))
    real = psnr(denoise(head + sigma * noise(*head.shape), sigma), head)
    assert psnr(denoise(truth + sigma * noise(*head.shape, dtype=truth.dtype), sigma), truth) > real - 1


@pytest.mark.parametrize("shape", [(2, 1, 21, 26), (1, 2, 12, 150)])
def test_matches_are_those_of_an_exhaustive_search(shape):
    image, radius, count = noise(*shape) + 1000, 3, 5
    for rows, columns in tiles(image, 4, radius):
        tile = image[..., rows.pixels, columns.pixels]
        found = tile.take(match_blocks(tile, rows, columns, count)).view(-1, count, shape[1] * BLOCK**2)
        expected = [
            nearest_blocks(item, rows.pixels.start + top, columns.pixels.start + left, radius, count)
            for item in image
            for top in rows.references.tolist()
            for left in columns.references.tolist()
        ]
        assert torch.equal(found, torch.stack(expected))


def nearest_blocks(image, top, left, radius, count):
    def block(y, x):
        return image[:, y : y + BLOCK, x : x + BLOCK].flatten()

    def window(centre, length):
        return sorted(range(length - BLOCK + 1), key=lambda position: abs(position - centre))[
            : 2 * radius + 1
        ]

    blocks = torch.stack(
        [block(y, x) for y in window(top, image.shape[1]) for x in window(left, image.shape[2])]
    )
    return blocks[(blocks - block(top, left)).norm(dim=1).argsort()[:count]]


@given(st.integers(1, 40), st.sampled_from([1, 7, 8, 11, 30, 133, 141]), st.sampled_from(DTYPES))
def test_without_noise_any_size_comes_back_unchanged(height, width, dtype):
    image = noise(1, height, width, dtype=dtype)
    torch.testing.assert_close(denoise(image, torch.zeros(1)), image, atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(5, 7), (9, 40), (141, 13)])
def test_noise_on_a_flat_image_is_reduced(shape):
    added = noise(1, *shape)
    assert (denoise(10 + added, torch.ones(1)) - 10).norm() < 0.7 * added.norm()


@given(st.floats(-20, 20), st.floats(-3, 3))
def test_units_and_global_phase_do_not_matter(head, exponent, phase):
    noisy = head[:, :20, :23] + 0.05 * noise(1, 20, 23, dtype=torch.complex64)
    sigma, scale, turn = torch.tensor([0.05]), 10**exponent, np.exp(1j * phase)
    assert error_db(denoise(noisy * turn * scale, sigma * scale) / scale / turn, denoise(noisy, sigma)) < -50


@pytest.mark.parametrize("dtype", DTYPES)
def test_items_are_independent_even_of_zeros_and_nan(dtype):
    noisy, sigma = noise(4, 19, 22, dtype=dtype), torch.tensor([0.3, 0.0, 1.0, 0.6])
    noisy[1], noisy[2, 5, 5] = 0, torch.nan
    together = denoise(noisy, sigma)
    assert not together[1].any()
    for item in (0, 3):
        assert torch.equal(together[item], denoise(noisy[item][None], sigma[item][None])[0])


@pytest.mark.parametrize("parts", [1, 2])
def test_several_items_in_one_pass_as_on_an_accelerator(parts):
    images = 3 * noise(2, 3, parts, 14, 17)
    apart = torch.cat([denoise.final(item, item / 2) for item in images.split(1, dim=1)], dim=1)
    assert error_db(denoise.final(images, images / 2), apart) < -80


@pytest.mark.parametrize("dtype", DTYPES)
def test_perturbed_copies_are_filtered_in_the_groups_of_the_original(head, dtype):
    sigma = torch.tensor([0.1])
    noisy = head[:, :48] + sigma * noise(1, 48, 64, dtype=dtype)
    moved = noisy + 0.1 * sigma * noise(1, 48, 64, seed=1).sign()
    denoised, (same, shared) = denoise.forward_perturbed(noisy, torch.stack([noisy, moved]), sigma)
    assert error_db(denoised, denoise(noisy, sigma)) < -100
    assert error_db(same, denoised) < -100
    assert 0 < (shared - denoised).norm() < 0.9 * (denoise(moved, sigma) - denoised).norm()


@pytest.mark.parametrize("dtype", DTYPES)
def test_runs_without_reading_any_value(dtype):
    noisy = torch.empty(3, 9, 37, dtype=dtype, device="meta")
    sigma = torch.empty(3, device="meta")
    denoised, perturbed = BM3D().to("meta").forward_perturbed(noisy, noisy[None], sigma)
    assert (denoised.shape, denoised.dtype, perturbed.shape) == (noisy.shape, dtype, (1, *noisy.shape))


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(head):
    noisy, sigma = head + 0.1 * noise(3, *head.shape[1:], dtype=torch.complex64), torch.full((3,), 0.1)
    assert error_db(BM3D().cuda()(noisy.cuda(), sigma.cuda()).cpu(), denoise(noisy, sigma)) < -40

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from vamp_torch.calibration.oversampling import needed_grid, remove_oversampling


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def image_of(kspace):
    plane = (-2, -1)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace.numpy(), plane), norm="ortho"), plane)


@given(st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_the_readout_is_cropped_exactly_and_the_other_axis_is_kept(size, excess, transposed):
    mask = (torch.arange(7) % torch.tensor([2, 3])[:, None, None] == 0).expand(2, size + excess, 7)
    kspace = noise(2, 3, size + excess, 7) * mask[:, None]
    if transposed:
        cropped, kept = (
            array.mT for array in remove_oversampling(kspace.mT, mask.mT, needed_grid(mask.mT, (5, size)))
        )
    else:
        cropped, kept = remove_oversampling(kspace, mask, needed_grid(mask, (size, 5)))
    expected = image_of(kspace)[:, :, excess // 2 : excess // 2 + size]
    np.testing.assert_allclose(image_of(cropped), expected, atol=1e-5)
    assert torch.equal(kept, mask[:, :size])
    assert torch.equal(cropped != 0, kept[:, None].expand_as(cropped))


def test_noise_keeps_its_variance_when_both_axes_are_cropped():
    cropped, _ = remove_oversampling(noise(1, 8, 64, 50), torch.ones(1, 64, 50, dtype=torch.bool), (32, 41))
    assert cropped.shape == (1, 8, 32, 41)
    assert abs(cropped.var() - 1) < 0.05


def test_one_asymmetric_echo_in_the_batch_keeps_the_grid():
    mask = torch.ones(2, 8, 6, dtype=torch.bool)
    mask[1, :2] = False
    assert needed_grid(mask, (4, 6)) == (8, 6)


def test_a_full_scan_keeps_the_oversampling_of_its_lines():
    assert needed_grid(torch.ones(1, 64, 38, dtype=torch.bool), (32, 32)) == (32, 38)

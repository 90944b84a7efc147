import pytest
import torch

from tests.solvers.phantoms import seeded
from vamp_torch import load_denoiser
from vamp_torch.batch import random_signs
from vamp_torch.denoisers.divergence import denoise_with_divergence


def smooth_shrinkage(noisy, sigma):
    blurred = (noisy + noisy.roll(1, -1) + noisy.roll(1, -2)) / 3
    return blurred * blurred.abs().square() / (blurred.abs().square() + sigma[:, None, None] ** 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_probes_estimate_the_exact_trace(dtype):
    noisy, sigma = torch.randn(1, 12, 13, dtype=dtype, generator=seeded()), torch.tensor([0.4])
    split, join = (torch.view_as_real, torch.view_as_complex) if dtype.is_complex else (torch.clone,) * 2
    jacobian = torch.autograd.functional.jacobian(
        lambda x: split(smooth_shrinkage(join(x), sigma)), split(noisy)
    )
    size = split(noisy).numel()
    denoised, alpha = denoise_with_divergence(smooth_shrinkage, noisy, sigma, random_signs(200, noisy))
    assert alpha.item() == pytest.approx(jacobian.view(size, size).trace().item() / size, abs=0.01)
    assert torch.equal(denoised, smooth_shrinkage(noisy, sigma))


def test_the_probe_survives_bfloat16(head):
    sigma = torch.tensor([15 / 255])
    noisy = head + sigma * torch.randn(head.shape, generator=seeded())
    exact, rounded = (
        denoise_with_divergence(load_denoiser(precision=precision), noisy, sigma, random_signs(1, noisy))[1]
        for precision in ("fp32", "bf16")
    )
    assert 0.05 < exact < 0.8
    assert rounded.item() == pytest.approx(exact.item(), abs=0.01)

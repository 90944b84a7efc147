"""The mean derivative of a black-box denoiser, by Hutchinson's estimator (Ramani et al. 2008)."""

from collections.abc import Callable

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, per_item
from vamp_torch.errors import InputError

Denoiser = Callable[[Tensor, Tensor], Tensor]
"""Any callable `denoiser(noisy, sigma)` that returns a tensor of the shape of `noisy`.

`noisy` is a real or complex (batch, H, W), scaled so that the images peak near 1. `sigma` is (batch,), and
holds the standard deviation of the noise in each real part. The result must not depend on earlier calls.
"""

# A much smaller step drowns in bfloat16's rounding.
_STEP_IN_SIGMAS = 0.1


def checked(denoiser: Denoiser, noisy: Tensor, sigma: Tensor) -> Tensor:
    denoised = denoiser(noisy, sigma)
    if not isinstance(denoised, Tensor) or denoised.shape != noisy.shape:
        got = tuple(denoised.shape) if isinstance(denoised, Tensor) else "no tensor"
        raise InputError(
            f"The denoiser returned {got} for images of shape {tuple(noisy.shape)}. "
            "It must return a tensor of that shape."
        )
    return denoised


def denoise_with_divergence(
    denoiser: Denoiser, noisy: Tensor, sigma: Tensor, probes: Tensor
) -> tuple[Tensor, Tensor]:
    """f(r) and the mean over (K, 1, H, W) probes q of Re(q^H [f(r + eps q) - f(r)]) / (eps q^H q).

    A denoiser that can share work between the calls offers `forward_perturbed`. Autograd treats the
    divergence as a constant.
    """
    eps = _STEP_IN_SIGMAS * sigma.detach()
    perturbed = noisy.detach() + per_item(eps, noisy) * probes
    if hasattr(denoiser, "forward_perturbed"):
        denoised, responses = denoiser.forward_perturbed(noisy, perturbed, sigma)
    else:
        denoised = checked(denoiser, noisy, sigma)
        with torch.no_grad():
            responses = [denoiser(images, sigma) for images in perturbed]
    slopes = [inner(q, f - denoised) / (eps * energy(q)) for q, f in zip(probes, responses, strict=True)]
    return denoised, torch.stack(slopes).mean(0).detach()

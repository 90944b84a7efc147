"""Fitting smooth maps and a low-resolution image together, in the manner of JSENSE.

ESPIRiT sees only complete patches, and its maps wrap around the field of view. This fit uses every sample
near the centre and does not wrap, which matters with few central lines or an object that meets the edge.
K-space is (batch, coils, H, W), zero where not measured, and scaled to an energy of one per pixel.
"""

import torch
from torch import Tensor

from vamp_torch.batch import energy, per_item, times
from vamp_torch.calibration.smooth import inside_border, ridge_fit, smooth_basis
from vamp_torch.operators.krylov import conjugate_gradients
from vamp_torch.operators.multi_coil import MultiCoil

# Rounds, steps in each, and the least variance. Many frames have less noise, and repay a closer fit.
_FIT_OF_ONE_VIEW, _FIT_OF_SERIES = (6, 4, 1e-4), (12, 10, 1e-5)
_STEPS_FROM_ZERO = 10
_MOMENTUM = 0.7
_FIRST_VARIANCE = 1e-3  # of what the model leaves unexplained, summed over the coils
_START_RIDGE = 1e-3
# Near the edge of the view ESPIRiT may give the maps of the opposite edge, and the fit would not recover.
_WRAPPED_BORDER = 0.07
_SPECTRAL_DECAY = 3
_PLANE = (-2, -1)


def refine_maps(kspace: Tensor, measured: Tensor, maps: Tensor, brightness: Tensor) -> Tensor:
    """Smooth maps of any norm, by alternating least squares from `maps`, which hold where it is bright.

    Here k-space is (batch, views, coils, H, W), and each view has an image of its own.
    """
    basis, views = smooth_basis(kspace), kspace.shape[1]
    weights = times(1 / brightness.flatten(1).amax(1), brightness)[:, None]
    weights = weights * inside_border(brightness, _WRAPPED_BORDER)
    fitted = ridge_fit((basis * weights).flatten(2).to(maps), (maps * weights).flatten(2), _START_RIDGE)
    basis = basis.to(maps)
    # Moving the basis and the samples to the FFT's order once saves shifting every function in each round.
    shifted, samples = (
        torch.fft.ifftshift(basis, _PLANE),
        torch.fft.ifftshift(kspace, _PLANE).transpose(1, 2).flatten(2),
    )
    sampled = torch.fft.ifftshift(measured, _PLANE)[:, None, None].to(maps)
    image, coefficients = None, fitted
    rounds, steps, least = _FIT_OF_ONE_VIEW if views == 1 else _FIT_OF_SERIES
    variance = weights.new_full((len(kspace),), _FIRST_VARIANCE)
    for index in range(rounds):
        mask, guess, level = (
            each.repeat_interleave(views, 0)
            for each in (measured, torch.tensordot(coefficients, basis, 1), variance)
        )
        image = _solve(MultiCoil(mask, guess), kspace.flatten(0, 1), level, image, steps)
        images = torch.fft.ifftshift(image, _PLANE).unflatten(0, (-1, 1, views))
        design = torch.fft.fft2(shifted[:, None] * images, norm="ortho")
        design = design.mul_(sampled).flatten(2)
        fitted, previous = ridge_fit(design, samples, variance), fitted
        coefficients = fitted + (_MOMENTUM if index else 0) * (fitted - previous)
        variance = least + energy(fitted @ design - samples) / (views * measured.sum(_PLANE))
    return torch.tensordot(fitted, basis, 1)


def fit_image(kspace: Tensor, measured: Tensor, maps: Tensor) -> Tensor:
    """The images that `maps` of norm one or less give."""
    return _solve(MultiCoil(measured, maps), kspace, kspace.real.new_full((len(kspace),), _FIRST_VARIANCE))


def _solve(
    operator: MultiCoil,
    kspace: Tensor,
    variance: Tensor,
    guess: Tensor | None = None,
    steps: int = _STEPS_FROM_ZERO,
) -> Tensor:
    """The most probable image under a falling power spectrum, by preconditioned conjugate gradients."""
    rows, columns = (
        torch.fft.fftfreq(size, 1 / size, dtype=torch.float32, device=kspace.device)
        for size in kspace.shape[2:]
    )
    spectrum = (1 + rows[:, None].square() + columns.square()) ** (-_SPECTRAL_DECAY / 2)
    backprojection = operator.adjoint(kspace)
    penalty = per_item(variance, backprojection) / kspace.shape[1] * spectrum.mean() / spectrum
    gain = (operator.fft_mask.view(penalty.shape) + 0.1 + penalty).rsqrt()

    def image_of(unknowns: Tensor) -> Tensor:
        return torch.fft.ifft2(gain * unknowns)

    def matrix(unknowns: Tensor) -> Tensor:
        return gain * (torch.fft.fft2(operator.normal(image_of(unknowns))) + penalty * gain * unknowns)

    target = gain * torch.fft.fft2(backprojection)
    if guess is None:
        start, residual, steps = torch.zeros_like(target), target, _STEPS_FROM_ZERO
    else:
        start = torch.fft.fft2(guess) / gain
        residual = target - matrix(start)
    return image_of(conjugate_gradients(matrix, start, residual, steps=steps, tolerance=1e-6))

"""The scores that `vamp-torch evaluate` reports, by fastMRI's definitions.

Each takes the estimate first and the truth second, as NumPy arrays or tensors of (H, W) or (..., H, W)
in the same units, and gives one number for the whole volume. Nothing is cropped or rescaled.
"""

import math
from typing import Any

import numpy as np

from vamp_torch.errors import InputError

__all__ = ["nmse", "psnr", "ssim"]

SSIM_WINDOW = 7


def nmse(estimate: Any, truth: Any, *, with_phase: bool = False) -> float:
    """The normalised mean squared error, `|estimate - truth|^2 / |truth|^2`.

    Args:
        estimate: The reconstruction, (H, W) or (..., H, W), real or complex.
        truth: The reference, of the same shape.
        with_phase: Compare complex values, as the DD-VAMP paper does, in place of magnitudes. With several
            coils, the phase depends on the sensitivity maps, so both images must come from the same maps.

    Returns:
        A ratio. In decibels it is `10 * log10(nmse)`.

    Raises:
        InputError: If the shapes differ, or the truth is all zero.
    """
    estimate, truth = _volumes(estimate, truth, with_phase)
    return float(np.square(abs(estimate - truth)).sum() / np.square(abs(truth)).sum())


def psnr(estimate: Any, truth: Any) -> float:
    """The peak signal-to-noise ratio of the magnitudes, `max(truth)^2 / mean((estimate - truth)^2)`.

    Args:
        estimate: The reconstruction, (H, W) or (..., H, W), real or complex.
        truth: The reference, of the same shape.

    Returns:
        The ratio in decibels, which is infinite for a perfect estimate.

    Raises:
        InputError: If the shapes differ, or the truth is all zero.
    """
    estimate, truth = _volumes(estimate, truth)
    error = np.square(estimate - truth).mean()
    return float(10 * np.log10(truth.max() ** 2 / error)) if error else math.inf


def ssim(estimate: Any, truth: Any) -> float:
    """The structural similarity of the magnitudes (Wang et al. 2004), in windows of 7 x 7 pixels.

    Args:
        estimate: The reconstruction, (H, W) or (..., H, W), real or complex.
        truth: The reference, of the same shape. Its maximum over all slices is the data range.

    Returns:
        The mean over slices, which is 1 for a perfect estimate.

    Raises:
        InputError: If the shapes differ, or the truth is all zero or smaller than the window.
    """
    from fastmri import evaluate  # slow to import

    estimate, truth = _volumes(estimate, truth)
    if min(truth.shape[1:]) < SSIM_WINDOW:
        raise InputError(
            f"The images have shape {truth.shape[1:]}. SSIM needs at least {SSIM_WINDOW} pixels a side."
        )
    return float(evaluate.ssim(truth, estimate).item())


def _volumes(estimate: Any, truth: Any, with_phase: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Both as (slices, H, W), in double precision."""
    estimate, truth = _as_array(estimate), _as_array(truth)
    if estimate.shape[-2:] != truth.shape[-2:] or estimate.squeeze().shape != truth.squeeze().shape:
        raise InputError(
            f"The estimate has shape {estimate.shape}, but the truth has {truth.shape}. Give them one shape."
        )
    if not truth.any():
        raise InputError("The truth is all zero. Give another reference image.")
    estimate, truth = (each.reshape(-1, *truth.shape[-2:]) for each in (estimate, truth))
    return (estimate, truth) if with_phase else (abs(estimate), abs(truth))


def _as_array(images: Any) -> np.ndarray:
    if hasattr(images, "detach"):  # a tensor, told without importing torch
        images = images.detach().cpu()
        images = (images.cdouble() if images.is_complex() else images.double()).numpy(force=True)
    array = np.asarray(images)
    if array.dtype.kind not in "biufc" or array.ndim < 2:
        raise InputError("A metric takes arrays of (H, W) or (..., H, W). For a `Result`, give its `image`.")
    return array.astype(complex if array.dtype.kind == "c" else float)

"""Scores of a reconstruction: fastMRI's, per volume, and the paper's, per slice."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vamp_torch.batch import energy
from vamp_torch.errors import InputError
from vamp_torch.metrics import SSIM_WINDOW, nmse, psnr, ssim
from vamp_torch.operators.fft import crop_image


@dataclass(frozen=True)
class Scores:
    nmse: float
    psnr: float
    ssim: float
    median_nmse_db: float  # over slices, and complex where both sides have a phase


def nmse_db(estimate: Tensor, truth: Tensor) -> Tensor:
    """|estimate - truth|^2 / |truth|^2 of each slice, in dB."""
    return 10 * torch.log10(energy(estimate - truth) / energy(truth))


def score(estimate: np.ndarray, truth: np.ndarray, magnitudes: np.ndarray | None = None) -> Scores:
    """Compare (slices, h, w) volumes. `magnitudes` is fastMRI's target, where that differs from |truth|.

    The estimate is cropped to the target. As in `fastmri.evaluate`, the first three scores see only the
    central square of a tall target.
    """
    target = np.abs(truth) if magnitudes is None else magnitudes
    rows, columns = target.shape[1:]
    if len(estimate) != len(target) or estimate.shape[1] < rows or estimate.shape[2] < columns:
        raise InputError(
            f"The result has shape {estimate.shape}, but the truth has {target.shape}. "
            "Check that they show the same scan."
        )
    if not target.any() or min(rows, columns) < SSIM_WINDOW:
        raise InputError(
            f"The truth is all zero, or under {SSIM_WINDOW} pixels a side. Give another reference image."
        )
    square = (min(rows, columns), columns)
    shown, wanted = (crop_image(volume, square) for volume in (np.abs(estimate), target))
    if not (np.iscomplexobj(estimate) and np.iscomplexobj(truth) and truth.shape == target.shape):
        estimate, truth = np.abs(estimate), target
    by_slice = nmse_db(
        *(torch.tensor(crop_image(v, (rows, columns)), dtype=torch.complex128) for v in (estimate, truth))
    )
    median = float(np.median(by_slice.numpy()[target.any((1, 2))]))
    return Scores(nmse(shown, wanted), psnr(shown, wanted), ssim(shown, wanted), median)

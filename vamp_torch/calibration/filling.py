"""Each frame's missing samples near the centre of k-space, filled in from other frames with no coil maps.

K-space is (batch, frames, coils, H, W), zero where not measured, and masks are (batch, frames, H, W).
"""

import torch
from torch import Tensor

from vamp_torch.batch import per_item, safe_ratio, times
from vamp_torch.calibration.coils import coil_power, principal_coils
from vamp_torch.calibration.linalg import hermitian_eigenpairs
from vamp_torch.denoisers.low_rank import low_rank_filter
from vamp_torch.operators.fft import centre_crop

_GRID, _BLOCK, _STEPS = 48, 4, 16
_FIRST_SIGMA, _LAST_SIGMA = 0.2, 0.005  # of the peak
_FIRST_SHARE, _LAST_SHARE = 1, 0.01  # of a pixel's energy, below which a second combination of coils fades
_RELAXATION = 0.8
_NEAR_FRAMES = 2
_SLOPE_COST = 0.03  # of the gains, beside that of their bends
_LEAST_GAIN = 0.1  # in power, of the mean: a dimmer frame is not scaled up any further
_PLANE = (-2, -1)


def central_grid(shape: tuple[int, ...]) -> tuple[int, int]:
    return min(shape[-2], _GRID), min(shape[-1], _GRID)


def fill_frames(kspace: Tensor, measured: Tensor) -> Tensor:
    """Each frame with the samples of all. The centre comes from Peaceman-Rachford steps."""
    grid = central_grid(kspace.shape)
    whole = _interpolated(kspace, measured, _gains(centre_crop(kspace, grid), centre_crop(measured, grid)))
    known = torch.fft.ifftshift(centre_crop(measured, grid), _PLANE)[:, :, None]
    samples = torch.fft.ifftshift(centre_crop(whole, grid), _PLANE)
    r = torch.fft.ifft2(samples, norm="ortho")
    peak = coil_power(r).flatten(1).amax(1).sqrt().clamp(min=torch.finfo(torch.float32).eps)
    for step in range(_STEPS):
        progress = step / (_STEPS - 1)
        sigma = peak * _FIRST_SIGMA * (_LAST_SIGMA / _FIRST_SIGMA) ** progress
        consistent = torch.fft.ifft2(
            torch.where(known, samples, torch.fft.fft2(r, norm="ortho")), norm="ortho"
        )
        estimate = times(sigma, _across_frames(times(1 / sigma, 2 * consistent - r), consistent, step))
        estimate = _across_coils(estimate, _FIRST_SHARE * (_LAST_SHARE / _FIRST_SHARE) ** progress)
        r = r + 2 * _RELAXATION * (estimate - consistent)
    found = torch.where(known, samples, torch.fft.fft2(estimate, norm="ortho"))
    centre_crop(whole, grid).copy_(torch.fft.fftshift(found, _PLANE))
    return whole


def _across_frames(noisy: Tensor, pilot: Tensor, step: int) -> Tensor:
    """A local low rank. With its main component shrunk too, interleaved frames would drift to ghosts."""
    course = principal_coils(pilot)[0][:, :1]  # of the frames
    main = (course.mH @ (course @ noisy.flatten(2))).view_as(noisy)
    rest, shift = noisy - main, (step % _BLOCK, (step + step // _BLOCK) % _BLOCK)
    return main + low_rank_filter(rest, rest, _BLOCK, shift, 0.15, power=2)


def _across_coils(images: Tensor, share: float) -> Tensor:
    """The coils see a pixel in the same proportions in every frame. Others are ghosts, and fade."""
    pixels = images.flatten(3).permute(0, 3, 2, 1).flatten(0, 1)
    gram = pixels @ pixels.mH
    gram = times(safe_ratio(gram.real.new_ones(()), gram.diagonal(dim1=1, dim2=2).real.sum(1)), gram)
    largest = torch.view_as_real(gram @ gram).square().sum((1, 2, 3)) ** 0.25  # nearly the largest eigenvalue
    factors = torch.linalg.cholesky_ex(
        gram + share * torch.eye(gram.shape[1], dtype=torch.float32, device=gram.device)
    ).L
    filters = times(safe_ratio(largest + share, largest), torch.cholesky_solve(gram, factors))
    return (filters @ pixels).unflatten(0, (len(images), -1)).permute(0, 3, 2, 1).reshape(images.shape)


def _gains(kspace: Tensor, measured: Tensor) -> Tensor:
    """(batch, frames): each frame's brightness and phase, with a mean power of one.

    Frames that share samples give their ratio. Interleaved frames share none with their neighbours, and are
    tied to them by keeping the gains smooth in time.
    """
    frames, taken = kspace.shape[1], measured.flatten(2).float()
    power = coil_power(kspace).flatten(2)
    weights = safe_ratio(taken.sum(1, keepdim=True), power.sum(1, keepdim=True))  # so that all samples count
    samples = (kspace.flatten(3) * weights[:, None].sqrt()).flatten(2)
    # The sum of |g_s y_t - g_t y_s|^2 over the samples that frames s and t share, as a form in the gains g.
    others = (taken @ (power * weights).mT).sum(2)
    form = torch.diag_embed(others) - samples @ samples.mH
    slopes, bends = (
        torch.eye(frames, dtype=torch.float32, device=kspace.device).diff(n=order, dim=0) for order in (1, 2)
    )
    form = form + per_item(others.mean(1), form) * (_SLOPE_COST * slopes.T @ slopes + bends.T @ bends)
    return hermitian_eigenpairs(form)[1][..., 0] * frames**0.5


def _interpolated(kspace: Tensor, measured: Tensor, gains: Tensor) -> Tensor:
    """Each missing sample as a mean of the frames that have it, in which near ones count most."""
    order = torch.arange(kspace.shape[1], dtype=torch.float32, device=kspace.device)
    nearness = (1 + ((order[:, None] - order) / _NEAR_FRAMES).square()).reciprocal()
    powers = gains.abs().square().clamp(min=_LEAST_GAIN)
    totals = ((nearness * powers[:, None]) @ measured.flatten(2).float()).view(measured.shape)
    sums = ((nearness * gains[..., None] * gains[:, None].conj()) @ kspace.flatten(2)).view(kspace.shape)
    return torch.where(
        measured[:, :, None], kspace, sums * safe_ratio(torch.ones_like(totals), totals)[:, :, None]
    )

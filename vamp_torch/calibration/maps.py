"""Coil maps for a Cartesian scan. Several models are fitted, and left-out samples choose among them.

ESPIRiT's first set suits most scans, and has no border. Its second set helps where anatomy folds. Smooth maps
can jump at the edge of the view, and need fewer central lines. They take longest, so they compete only where
one set of ESPIRiT's clearly fails, where the centre is small, and in a series. ESPIRiT sees a small
centre after it has been completed.
"""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from vamp_torch.batch import chosen_items, energy, per_item, safe_ratio, scrambled, times
from vamp_torch.calibration.alignment import roll
from vamp_torch.calibration.coarse import pack_maps, small_grid, unpack_maps
from vamp_torch.calibration.coils import coil_power, unit_maps
from vamp_torch.calibration.completion import complete_centre
from vamp_torch.calibration.espirit import LARGEST_KERNEL, eigenvector_maps
from vamp_torch.calibration.frames import Views
from vamp_torch.calibration.jsense import GridCentre, Schedule, fit_images, fit_smooth_maps
from vamp_torch.calibration.phase import (
    align_phases,
    smooth_phase,
    smoothest_phases,
    without_swaps,
    without_vortices,
)
from vamp_torch.calibration.smooth import blur, inside_border, ridge_fit, smooth_basis
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.fft import radius, to_image


class _Effort(NamedTuple):
    grid: tuple[int, int]  # the side of the maps, and the margin of k-space that they leave unused
    schedule: Schedule


_FOR_ONE_VIEW = _Effort((48, 2), Schedule(6, 4, 1e-3, 1e-4))
# Few lines give a poor start, from which the fit takes longer to settle.
_FOR_FEW_LINES = _FOR_ONE_VIEW._replace(schedule=Schedule(10, 8, 1e-3, 1e-4))
# Many frames have less noise, and repay a closer fit with smaller pixels.
_FOR_SERIES = _Effort((64, 10), Schedule(12, 10, 1e-3, 1e-5))
SIDE_NEEDED = 64  # of k-space, in samples

_BLUR_WIDTH = 1 / 30
_START_RIDGE = 1e-3
# Near the edge of the view ESPIRiT may give the maps of the opposite edge, and the fit would not recover.
# Some weight stays there, or nothing would hold the maps where bright anatomy meets the edge.
_WRAPPED_BORDER, _BORDER_WEIGHT = 0.07, 0.03
_IMAGE_VARIANCE, _IMAGE_STEPS = 1e-3, 10
_LEFT_OUT_EVERY, _KEPT_RADIUS = 10, 5  # samples. A few at the very centre would outweigh all others
_TRIAL_STEPS, _TRIAL_WEIGHT = 8, 1e-3
_SECOND_SET_COST = 1.02  # it doubles the denoiser's work, so it must gain 0.1 dB
# Where other frames stand in for missing samples, motion leaves ghosts, which a second set takes for a fold.
# It must then explain more than this share of the signal.
_GHOSTS = 2e-3
_VARIATION_POWER = 6  # a tenth more variation outweighs nearly twice the misfit
_CLEARLY = 0.9  # of one set's misfit. Smooth maps gain nothing where two sets gain less
_FIRST_ROUNDS, _PROMISING = 2, 3  # smooth maps that then have this many times the best misfit are given up
_DISPUTED = 10  # ESPIRiT's misfit, over that of smooth maps


class Kernels(NamedTuple):
    """ESPIRiT's, for the centre as it was measured, and after its gaps are filled."""

    measured: tuple[int, int]
    completed: tuple[int, int]


class Maps(NamedTuple):
    packed: Tensor  # (batch, 2, planes, h, w). A second set that is not needed has no weight
    offsets: Tensor  # (batch, 2): the pixel of the view that lies in their middle
    misfit: Tensor  # (batch,): the share of the central samples' energy that they fail to predict
    variation: Tensor  # (batch,): the total variation of their trial image, over its norm

    def of(self, items: list[int]) -> "Maps":
        return Maps(*(part[items] for part in self))

    def or_better(self, other: "Maps", may_win: Tensor | bool = True) -> "Maps":
        """Wrong maps can predict a lattice as well as right ones, but their ghosts add edges."""
        handicap = (other.variation / self.variation) ** _VARIATION_POWER
        is_better = (handicap * other.misfit < self.misfit) & may_win
        pairs = zip(other, self, strict=True)
        return Maps(*(torch.where(per_item(is_better, ours), theirs, ours) for theirs, ours in pairs))


def estimate_maps(
    views: Views, offsets: Tensor, noise_variance: Tensor, kernels: Kernels
) -> tuple[Maps, Tensor]:
    """The best maps, and whether they are smooth ones that ESPIRiT's dispute, for an object at `offsets`.

    The first set has a root sum of squares of one everywhere, so that no dim anatomy is cut. Each takes up
    the slowly varying phase of its image.
    """
    for_one_view = _FOR_FEW_LINES if min(kernels.measured) < LARGEST_KERNEL else _FOR_ONE_VIEW
    effort, centred = for_one_view if views.kspace.shape[1] == 1 else _FOR_SERIES, views.shifted(offsets)
    kspace, sampled, gain = _small(centred.kspace, views.measured, effort)
    noise_variance = noise_variance * gain.square()
    if kernels.completed != kernels.measured:
        kspace, sampled = complete_centre(kspace, sampled, noise_variance, kernels.measured)
    blurred = blur(to_image(kspace), _BLUR_WIDTH)
    first, second, weight = eigenvector_maps(kspace, sampled, noise_variance, kernels.completed)
    first = align_phases(first, blurred[:, 0])
    main, other = without_swaps(first, second, weight)
    one = _packed(first, second, 0 * weight)
    two = _packed(main, smoothest_phases(other, blurred[:, 0], weight), weight)

    both = centred.of(2 * list(range(len(one))))
    (of_one, of_two), variations = (each.chunk(2) for each in _trial(torch.cat([one, two]), both))
    handicap = _GHOSTS * (views.is_filled.float() + views.is_interleaved)
    of_two = _SECOND_SET_COST * of_two + handicap
    best = Maps(one, offsets, of_one, variations[0]).or_better(Maps(two, offsets, of_two, variations[1]))
    if items := chosen_items((best.misfit < _CLEARLY * of_one) | (effort is not _FOR_ONE_VIEW)):
        # ESPIRiT's maps and the brightness go back to the scan's own view.
        pixels = weight.new_tensor(weight.shape[1:]) / weight.new_tensor(views.measured.shape[1:])
        shifts = (offsets[items] * pixels).round().long()
        brightness = roll(coil_power(blurred[items].flatten(1, 2)).sqrt(), shifts)
        start = _smoothed(roll(first[items], shifts), brightness)
        for part, chosen in zip(
            best, _or_smooth_maps(best.of(items), views.of(items), start, effort), strict=True
        ):
            part[items] = chosen
    are_disputed = (_DISPUTED * best.misfit < of_one) & ~best.packed[:, 1, -1].flatten(1).any(1)
    packed = _with_image_phase(best.packed, views.shifted(best.offsets), effort)
    return best._replace(packed=packed), are_disputed


def _small(kspace: Tensor, measured: Tensor, effort: _Effort) -> tuple[Tensor, Tensor, Tensor]:
    """The central samples with an energy of one for each pixel, their mask, and the gain that took."""
    kspace, sampled = small_grid(kspace, measured, *effort.grid)
    gain = safe_ratio(kspace.real.new_full((), sampled[0].numel()), energy(kspace)).sqrt()
    return times(gain, kspace), sampled, gain


def _packed(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    weights = torch.stack([torch.ones_like(weight), weight], 1)
    return pack_maps(torch.stack([first, second], 1), torch.zeros_like(weights), weights)


def _smoothed(maps: Tensor, brightness: Tensor) -> Tensor:
    """The smooth maps nearest to these, which hold where it is bright."""
    basis, weights = smooth_basis(maps), times(1 / brightness.flatten(1).amax(1), brightness)[:, None]
    weights = weights * inside_border(brightness, _WRAPPED_BORDER).clamp(min=_BORDER_WEIGHT)
    targets = (without_vortices(maps, brightness) * weights).flatten(2)
    return torch.tensordot(
        ridge_fit((basis * weights).flatten(2).to(maps), targets, _START_RIDGE), basis.to(maps), 1
    )


def _or_smooth_maps(rival: Maps, views: Views, start: Tensor, effort: _Effort) -> Maps:
    centre = GridCentre(*_small(views.kspace, views.measured, effort)[:2])
    rounds = fit_smooth_maps(centre, start, effort.schedule)

    def judged(fits: Iterable[tuple[Tensor, Tensor]]) -> Maps:
        maps = unit_maps(list(fits)[-1][0])
        packed = _packed(maps, maps, torch.zeros_like(maps[:, 0].real))
        return Maps(packed, torch.zeros_like(rival.offsets), *_trial(packed[:, :1], views))

    is_promising = judged(islice(rounds, _FIRST_ROUNDS)).misfit < _PROMISING * rival.misfit
    return rival.or_better(judged(rounds), is_promising) if is_promising.any() else rival


def _trial(packed: Tensor, views: Views) -> tuple[Tensor, Tensor]:
    """How badly CG-SENSE with these maps predicts a tenth of the samples, and its image's variation."""
    kspace, measured = small_grid(views.kspace[:, 0], views.measured, SIDE_NEEDED)
    # Further out than the maps are fitted, filled-in samples are only rough.
    near = small_grid(views.kspace[:, 0], views.measured, *_FOR_SERIES.grid)[1]
    measured = torch.where(per_item(views.is_filled, near), near, measured)
    shape, device = (measured.shape[1], measured.shape[2]), measured.device
    draws = scrambled(torch.arange(measured[0].numel(), device=device)).view(shape) >> 8
    is_far = radius(shape, device) * min(shape) / 2 > min(_KEPT_RADIUS, min(shape) / 4)
    left_out, maps = measured & (draws % _LEFT_OUT_EVERY == 0) & is_far, unpack_maps(packed, shape)
    operator = MultiCoil(measured & ~left_out, maps, cg_steps=_TRIAL_STEPS)
    backprojection, weight = operator.adjoint(kspace), kspace.real.new_full((len(kspace),), _TRIAL_WEIGHT)
    image = operator.linear_stage(torch.zeros_like(backprojection), weight, backprojection)
    errors = MultiCoil(left_out, maps)(image) - kspace * left_out[:, None]
    magnitudes = coil_power(image).sqrt()
    edges = torch.hypot(*(magnitudes - magnitudes.roll(1, axis) for axis in (1, 2)))
    variation = edges.sum((1, 2)) / energy(magnitudes).sqrt()
    return safe_ratio(_LEFT_OUT_EVERY * energy(errors), energy(kspace)), variation


def _with_image_phase(packed: Tensor, views: Views, effort: _Effort) -> Tensor:
    kspace, sampled, _ = _small(views.first_frame, views.measured, effort)
    sets = 1 + int(packed[:, 1, -1].any())
    maps, weights = unpack_maps(packed[:, :sets], sampled.shape[1:]), packed[:, :sets, -1]
    variance = weights.new_full((len(maps),), _IMAGE_VARIANCE)
    images = fit_images(GridCentre(kspace[:, None], sampled), maps, variance, _IMAGE_STEPS) * weights
    packed[:, :sets, -2] = smooth_phase(images.flatten(0, 1)).view_as(weights)
    return packed

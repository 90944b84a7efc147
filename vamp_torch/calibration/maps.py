"""Coil maps from the centre of k-space: one smooth set, or ESPIRiT's two where anatomy folds."""

from collections.abc import Iterator

import torch
from torch import Tensor

from vamp_torch.batch import chosen_items, energy, per_item, random_signs, safe_ratio, times
from vamp_torch.calibration.coarse import pack_maps, small_grid, unpack_maps
from vamp_torch.calibration.coils import coil_power, unit_maps
from vamp_torch.calibration.espirit import eigenvector_maps
from vamp_torch.calibration.frames import Views
from vamp_torch.calibration.jsense import fit_image, refine_maps
from vamp_torch.calibration.levels import outermost
from vamp_torch.calibration.phase import align_phases, smooth_phase, smoothest_phases, without_vortices
from vamp_torch.calibration.smooth import blur
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.fft import to_image

_GRID, _TRIAL_GRID = 48, 80
# A side and a margin: the same samples with smaller pixels, to follow a jump at the edge of the view.
# That takes twice as long, which a series can afford.
_FINE_GRID = (64, 10)
SIDE_NEEDED = _TRIAL_GRID  # of k-space, in samples
_BLUR_WIDTH = 1 / 30
# The second set fades in between these eigenvalues.
_FOLD_FROM, _FOLD_BY = 0.5, 0.9
# A missed fold ruins the image, and a needless set costs time.
_SECOND_SET_MUST_GAIN = 1.25
_SECOND_SET_MUST_EXPLAIN = 2e-3  # of the signal near the centre of k-space
# Noise hides that gain, and so does a lattice, on which one set fits a fold's samples with a ghost. A second
# set that takes this share of the signal therefore stays if it gains at all.
_SECOND_LAYER = 0.01
# Nine central lines, which give this kernel, cannot rule out a fold. The second set stays unless it fits far
# worse, and if it then takes such a share all the same, neither model can be trusted.
_NARROW_KERNEL, _FAR_WORSE = 3, 2 / 3
_BORDER = 2  # pixels of the small grid
_TRIAL_STEPS, _TRIAL_WEIGHT = 8, 1e-3


def estimate_maps(views: Views, noise_variance: Tensor, kernel: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Two sets for each item, packed, and whether they are in doubt. An unneeded set has no weight.

    The first has a root sum of squares of one everywhere, so that no dim anatomy is cut. Each takes up the
    slowly varying phase of its image. K-space may be cropped to `SIDE_NEEDED`.
    """
    grid = (_GRID,) if views.kspace.shape[1] == 1 else _FINE_GRID
    centre, sampled = small_grid(views.kspace, views.measured, *grid)
    gain = (sampled[0].numel() / energy(centre)).sqrt()
    centre, frame = times(gain, centre), small_grid(views.first_frame, views.measured, *grid)[0]
    frame = times(safe_ratio(frame.real.new_full((), sampled[0].numel()), energy(frame)).sqrt(), frame)
    blurred = blur(to_image(centre), _BLUR_WIDTH)
    coil_images, brightness = blurred[:, 0], coil_power(blurred.flatten(1, 2)).sqrt()
    first, second, eigenvalues = eigenvector_maps(centre, sampled, noise_variance * gain.square(), kernel)
    first = align_phases(first, coil_images)
    smooth = unit_maps(refine_maps(centre, sampled, without_vortices(first, brightness), brightness))
    one, _ = _with_image_phase(frame, sampled, smooth[:, None], torch.ones_like(eigenvalues)[:, None])
    packed, is_doubted = torch.cat([one, torch.zeros_like(one)], 1), sampled.new_zeros(len(one))
    is_narrow = min(kernel) <= _NARROW_KERNEL and views.kspace.shape[1] == 1

    # Where two places fold onto one pixel, the second eigenvalue comes close to one.
    if items := chosen_items((eigenvalues.amax((1, 2)) > _FOLD_BY) | is_narrow):
        weight = ((eigenvalues[items] - _FOLD_FROM) / (_FOLD_BY - _FOLD_FROM)).clamp(0, 1)
        sets = torch.stack([first[items], smoothest_phases(second[items], coil_images[items], weight)], 1)
        weights = torch.stack([torch.ones_like(weight), weight], 1)
        two, images = _with_image_phase(frame[items], sampled[items], sets, weights)
        # Outer samples tell best, since the maps have not seen them.
        gain = safe_ratio(*(_outer_misfit(each, views.of(items)) for each in (one[items], two)))
        has_layer = energy(images[:, 1]) > _SECOND_LAYER * energy(frame[items])
        is_folded = gain > _SECOND_SET_MUST_GAIN
        if views.kspace.shape[1] > 1:
            is_folded = _frames_are_folded(one[items], two, views.of(items), is_folded)
        elif is_narrow:
            is_folded = gain > _FAR_WORSE
            is_doubted[items] = has_layer & ~is_folded
        else:
            is_folded = is_folded | (has_layer & (gain > 1))
        packed[items] = torch.where(per_item(is_folded, two), two, packed[items])
    return packed, is_doubted


def misfit_share(packed: Tensor, views: Views, noise_variance: Tensor) -> Tensor:
    """Of the signal near the centre of k-space, what the maps leave unexplained beyond the noise.

    The border of the view does not count: a small grid cannot follow maps that jump there.
    """
    kspace, measured = small_grid(views.kspace[:, 0], views.measured, _GRID)
    rows, columns = (
        torch.hann_window(size, dtype=torch.float32, device=kspace.device).sqrt()
        for size in measured.shape[1:]
    )
    window, inside = rows[:, None] * columns, slice(_BORDER, -_BORDER)
    misfit, of_noise = (
        energy(to_image(each * window)[..., inside, inside]) for each in _residuals(packed, kspace, measured)
    )
    samples = 2 * kspace.shape[1] * (window.square() * measured).sum((1, 2))  # the energy of that noise
    return safe_ratio((safe_ratio(misfit, of_noise) - noise_variance / 2) * samples, energy(kspace))


def with_handicap(misfit: Tensor, packed: Tensor) -> Tensor:
    """A `misfit_share` by which maps of one set and of two can be compared."""
    return misfit + _SECOND_SET_MUST_EXPLAIN * packed[:, 1, -1].flatten(1).any(1).float()


def _frames_are_folded(one: Tensor, two: Tensor, views: Views, by_outer_samples: Tensor) -> Tensor:
    """Frames may lack good outer samples, and have less noise near the centre."""
    no_noise = one.new_zeros(len(one))
    gain = misfit_share(one, views, no_noise) - misfit_share(two, views, no_noise)
    # Interleaved frames that move leave ghosts, which a second set would take for a fold.
    needed = _SECOND_SET_MUST_EXPLAIN * torch.where(views.is_interleaved, 2, 1)
    return (gain > needed) | (by_outer_samples & ~views.is_filled)


def _with_image_phase(
    kspace: Tensor, measured: Tensor, maps: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Packed maps, and the image of each set."""
    images = fit_image(kspace, measured, maps * weights[:, :, None]) * weights
    return pack_maps(maps, smooth_phase(images.flatten(0, 1)).view_as(weights), weights), images


def _outer_misfit(packed: Tensor, views: Views) -> Tensor:
    """The noise power that would account for the misfit in the outer samples."""
    kspace, measured = small_grid(views.kspace[:, 0], views.measured, _TRIAL_GRID)
    outer = outermost(measured, 0.5)[:, None]
    return safe_ratio(*(energy(each * outer) for each in _residuals(packed, kspace, measured)))


def _residuals(packed: Tensor, kspace: Tensor, measured: Tensor) -> Iterator[Tensor]:
    """Of a fit to the samples, and to white noise for comparison: more unknowns fit any samples better."""
    operator = MultiCoil(measured, unpack_maps(packed, measured.shape[1:]), cg_steps=_TRIAL_STEPS)
    weight = kspace.real.new_full((len(kspace),), _TRIAL_WEIGHT)
    for samples in (kspace, random_signs(1, kspace)[0] * measured[:, None]):
        backprojection = operator.adjoint(samples)
        yield (
            operator(operator.linear_stage(torch.zeros_like(backprojection), weight, backprojection))
            - samples
        )

"""Coil maps from the centre of k-space: one smooth set, or ESPIRiT's two where anatomy folds."""

import torch
from torch import Tensor

from vamp_torch.batch import energy, per_item, random_signs, safe_ratio, times
from vamp_torch.calibration.coarse import pack_maps, small_grid, unpack_maps
from vamp_torch.calibration.coils import coil_power, unit_maps
from vamp_torch.calibration.joint import fit_image, refine_maps
from vamp_torch.calibration.levels import outermost
from vamp_torch.calibration.phase import align_phases, smooth_phase, smoothest_phases
from vamp_torch.calibration.smooth import blur
from vamp_torch.calibration.subspace import eigenvector_maps
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.fft import to_image

_GRID, _TRIAL_GRID = 48, 80
SIDE_NEEDED = _TRIAL_GRID  # of k-space, in samples
_BLUR_WIDTH = 1 / 30
# The second set fades in between these eigenvalues.
_FOLD_FROM, _FOLD_BY = 0.5, 0.9
# A missed fold ruins the image, and a needless set costs time.
_SECOND_SET_MUST_GAIN = 1.25
_TRIAL_STEPS, _TRIAL_WEIGHT = 8, 1e-3


def estimate_maps(
    kspace: Tensor, measured: Tensor, noise_variance: Tensor, kernel: tuple[int, int]
) -> Tensor:
    """Two sets for each item of aligned (batch, coils, H, W) k-space, packed. An unneeded set has no weight.

    The first has a root sum of squares of one everywhere, so that no dim anatomy is cut. Each takes up the
    slowly varying phase of its image. `kspace` may be cropped to `SIDE_NEEDED`, with `measured` left whole.
    """
    centre, sampled = small_grid(kspace, measured, _GRID)
    gain = (sampled[0].numel() / energy(centre)).sqrt()
    centre = times(gain, centre)
    coil_images = blur(to_image(centre), _BLUR_WIDTH)
    first, second, eigenvalues = eigenvector_maps(centre, sampled, noise_variance * gain.square(), kernel)
    first = align_phases(first, coil_images)
    smooth = unit_maps(refine_maps(centre, sampled, first, coil_power(coil_images).sqrt()))
    one = _with_image_phase(centre, sampled, smooth[:, None], torch.ones_like(eigenvalues)[:, None])
    packed = torch.cat([one, torch.zeros_like(one)], 1)

    # Where two places fold onto one pixel, the second eigenvalue comes close to one.
    may_fold = (eigenvalues.amax((1, 2)) > _FOLD_BY).tolist()
    if items := [item for item, might in enumerate(may_fold) if might]:
        weight = ((eigenvalues[items] - _FOLD_FROM) / (_FOLD_BY - _FOLD_FROM)).clamp(0, 1)
        sets = torch.stack([first[items], smoothest_phases(second[items], coil_images[items], weight)], 1)
        weights = torch.stack([torch.ones_like(weight), weight], 1)
        two = _with_image_phase(centre[items], sampled[items], sets, weights)
        trial = small_grid(kspace[items], measured[items], _TRIAL_GRID)
        folded = _unexplained(one[items], *trial) > _SECOND_SET_MUST_GAIN * _unexplained(two, *trial)
        packed[items] = torch.where(per_item(folded, two), two, packed[items])
    return packed


def _with_image_phase(kspace: Tensor, measured: Tensor, maps: Tensor, weights: Tensor) -> Tensor:
    images = fit_image(kspace, measured, maps * weights[:, :, None]) * weights
    return pack_maps(maps, smooth_phase(images.flatten(0, 1)).view_as(weights), weights)


def _unexplained(packed: Tensor, kspace: Tensor, measured: Tensor) -> Tensor:
    """The noise power that would account for the misfit in the outer samples, which the maps have not seen.

    More unknowns fit any samples better, so the misfit is divided by that of white noise.
    """
    operator = MultiCoil(measured, unpack_maps(packed, measured.shape[1:]), cg_steps=_TRIAL_STEPS)
    weight, outer = kspace.real.new_full((len(kspace),), _TRIAL_WEIGHT), outermost(measured, 0.5)[:, None]

    def misfit(samples: Tensor) -> Tensor:
        backprojection = operator.adjoint(samples)
        image = operator.linear_stage(torch.zeros_like(backprojection), weight, backprojection)
        return energy((operator(image) - samples) * outer)

    return safe_ratio(misfit(kspace), misfit(random_signs(1, kspace)[0].expand_as(kspace)))

"""Coil maps from the centre of k-space: one smooth set, or ESPIRiT's two where anatomy folds."""

import torch
from torch import Tensor

from vamp_torch.batch import energy, random_signs, safe_ratio, times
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
    slowly varying phase of its image.
    """
    centre, sampled = small_grid(kspace, measured, _GRID)
    gain = (sampled[0].numel() / energy(centre)).sqrt()
    centre = times(gain, centre)
    coil_images = blur(to_image(centre), _BLUR_WIDTH)
    first, second, eigenvalues = eigenvector_maps(centre, sampled, noise_variance * gain.square(), kernel)
    first = align_phases(first, coil_images)
    weight = ((eigenvalues - _FOLD_FROM) / (_FOLD_BY - _FOLD_FROM)).clamp(0, 1)
    whole = torch.ones_like(weight)

    def with_image_phase(sets: list[Tensor], weights: list[Tensor]) -> Tensor:
        maps, weighting = torch.stack(sets, 1), torch.stack(weights, 1)
        images = fit_image(centre, sampled, maps * weighting[:, :, None]) * weighting
        return pack_maps(maps, smooth_phase(images.flatten(0, 1)).view_as(weighting), weighting)

    smooth = unit_maps(refine_maps(centre, sampled, first, coil_power(coil_images).sqrt()))
    one = with_image_phase([smooth], [whole])
    two = with_image_phase([first, smoothest_phases(second, coil_images, weight)], [whole, weight])
    trial = small_grid(kspace, measured, _TRIAL_GRID)
    folded = _unexplained(one, *trial) > _SECOND_SET_MUST_GAIN * _unexplained(two, *trial)
    return torch.where(folded.view(-1, 1, 1, 1, 1), two, torch.cat([one, torch.zeros_like(one)], 1))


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

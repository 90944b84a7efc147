"""From planes to encodings. This is the one place that looks at what kind of scan it has."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from vamp_torch.batch import power_of_two, times
from vamp_torch.calibration.coil_model import fit_coil_models
from vamp_torch.errors import InputError
from vamp_torch.operators.fft import crop_image
from vamp_torch.pipeline.encoding import Encoding, coil_encoding, one_coil_encoding, plain_encoding
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.presets import PRESETS
from vamp_torch.pipeline.settings import SOLVERS, Settings


def calibrate(planes: PlaneBatch, settings: Settings) -> Iterator[tuple[list[int], Encoding]]:
    """Encodings, each with the indices of its planes. Planes of another kind or size get their own."""
    unit = power_of_two(planes.kspace)
    planes = replace(planes, kspace=times(1 / unit, planes.kspace))
    if planes.reference is not None:
        planes = replace(planes, reference=times(1 / unit, planes.reference))
    if planes.maps is not None:
        planes = replace(planes, maps=times(1 / power_of_two(planes.maps), planes.maps))
    planes = planes.without_oversampling()
    fills_gaps = SOLVERS[settings.solver].fills_gaps
    aliased = (~is_fully_sampled(planes.mask) & planes.kspace.flatten(1).any(1) & fills_gaps).tolist()
    has_coils = planes.kspace.shape[1] > 1 or planes.maps is not None
    if has_coils:
        _fit_new_slices(planes, aliased, settings)
    given_sets = [0] * len(planes) if planes.maps is None else _sets_in_use(planes.maps)

    groups = defaultdict(list)
    for index, each in enumerate(planes.slices):
        model = each.model
        sizes = model and (model.mixing.shape, None if model.maps is None else model.maps.shape)
        groups[aliased[index], given_sets[index], sizes].append(index)
    for (is_aliased, sets, _), indices in groups.items():
        group = planes[indices]
        if group.maps is not None:
            group = replace(group, maps=group.maps[:, :sets])
        encoding = _encode(group, is_aliased, settings)
        yield indices, _for_the_user(encoding, unit[indices], planes.image_shape, settings.noise_variance)


def _for_the_user(
    encoding: Encoding, unit: Tensor, shape: tuple[int, int], variance: float | None
) -> Encoding:
    """The encoding with the user's noise level in its units, and its images in the user's units and crop."""
    return replace(
        encoding,
        noise_variance=None if variance is None else (variance**0.5 / unit).square(),
        to_image=lambda solution: times(unit, crop_image(encoding.to_image(solution), shape)),
    )


def _encode(planes: PlaneBatch, is_aliased: bool, settings: Settings) -> Encoding:
    models = [each.model for each in planes.slices if each.model]
    if not is_aliased:
        return plain_encoding(planes, models or None)
    if not models:
        return one_coil_encoding(planes, real=settings.real)
    if planes.maps is None and models[0].maps is None:
        raise InputError(
            "The centre of k-space has no fully sampled block to estimate coil maps from. "
            "Give a calibration scan with --reference FILE, or the maps with --maps FILE."
        )
    return coil_encoding(planes, models, real=settings.real, cg_steps=PRESETS[settings.preset].cg_steps)


def _fit_new_slices(planes: PlaneBatch, aliased: list[bool], settings: Settings) -> None:
    firsts = {each: index for index, each in reversed(list(enumerate(planes.slices))) if each.model is None}
    if not firsts:
        return
    indices = sorted(firsts.values())
    new = planes[indices]
    # A full plane needs no maps for itself, but its phase must match that of the slice's other planes.
    may_estimate = new.maps is None and SOLVERS[settings.solver].fills_gaps
    wanted = [aliased[i] or planes.slices[i].planes > 1 or new.reference is not None for i in indices]
    models = fit_coil_models(
        new.kspace,
        new.mask,
        new.reference,
        new.noise_covariance,
        with_maps=[may_estimate and want for want in wanted],
        lost_signal=PRESETS[settings.preset].lost_signal,
        centre_echo=not settings.real,
    )
    for each, model in zip(new.slices, models, strict=True):
        each.model = model


def _sets_in_use(maps: Tensor) -> list[int]:
    """Of each plane: a last set that is zero everywhere need not be solved for."""
    numbers = torch.arange(1, maps.shape[1] + 1, device=maps.device)
    return (maps.flatten(2).any(2) * numbers).amax(1).clamp(min=1).tolist()


def is_fully_sampled(mask: Tensor) -> Tensor:
    """Whether the samples fill the grid, but for an even margin of zero padding."""
    solid = (mask == (mask.any(2, keepdim=True) & mask.any(1, keepdim=True))).flatten(1).all(1)
    for lines in (mask.any(2), mask.any(1)):
        size, count = lines.shape[1], lines.sum(1)
        before, after = lines.int().argmax(1), lines.flip(1).int().argmax(1)
        solid &= (before + count + after == size) & ((before - after).abs() <= 2) & (2 * count > size)
    return solid

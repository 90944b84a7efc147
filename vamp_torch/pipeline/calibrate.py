"""From planes to encodings. This is the one place that looks at what kind of scan it has."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from vamp_torch.batch import power_of_two, times
from vamp_torch.calibration.coil_model import CoilModel, fit_coil_models
from vamp_torch.calibration.delays import with_even_phase
from vamp_torch.calibration.levels import estimate_noise_variance
from vamp_torch.calibration.spikes import find_spikes
from vamp_torch.errors import InputError
from vamp_torch.operators.fft import crop_image
from vamp_torch.pipeline import off_grid
from vamp_torch.pipeline.encoding import (
    Encoding,
    coil_encodings,
    is_fully_sampled,
    one_coil_encoding,
    plain_encoding,
)
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.presets import PRESETS
from vamp_torch.pipeline.settings import SOLVERS, Settings

Encodings = Iterator[tuple[list[int], Encoding]]


def calibrate(planes: PlaneBatch, settings: Settings) -> Encodings:
    """Encodings, each with the indices of its planes. Planes of another kind or size get their own."""
    planes, unit = _near_one(planes)
    spikes = find_spikes(planes.kspace, planes.mask)
    planes.kspace.mul_(~spikes[:, None])  # `_near_one` made this copy
    if planes.reference is not None:
        found = find_spikes(planes.reference, planes.reference.ne(0).any(1))
        # Zero would mean not measured, and open a hole in the centre.
        planes = replace(planes, reference=planes.reference * torch.where(found, 1e-6, 1)[:, None])
    given, has_spikes = settings.noise_variance, spikes.flatten(1).any(1)
    reported = (
        noise_variance_of(planes) * unit.double().square() if given is None else unit.double() * 0 + given
    )
    for indices, encoding in (_off_grid if planes.matrix else _on_grid)(planes, spikes, settings):
        encoding = _for_the_user(encoding, unit[indices], planes.image_shape, given)
        yield indices, replace(encoding, has_spikes=has_spikes[indices], reported_variance=reported[indices])


def noise_variance_of(planes: PlaneBatch) -> Tensor:
    distances = None
    if planes.trajectory is not None:
        distances = (2 * planes.trajectory / planes.trajectory.new_tensor(planes.matrix)).norm(dim=-1)[
            :, None
        ]
    return estimate_noise_variance(planes.kspace, planes.mask[:, None], distances)


def _near_one(planes: PlaneBatch) -> tuple[PlaneBatch, Tensor]:
    unit = power_of_two(planes.kspace)
    reference = None if planes.reference is None else times(1 / unit, planes.reference)
    maps = None if planes.maps is None else times(1 / power_of_two(planes.maps), planes.maps)
    return replace(planes, kspace=times(1 / unit, planes.kspace), reference=reference, maps=maps), unit


def _for_the_user(
    encoding: Encoding, unit: Tensor, shape: tuple[int, int], variance: float | None
) -> Encoding:
    """The encoding with the user's noise level in its units, and its images in the user's units and crop."""
    return replace(
        encoding,
        to_frame=lambda image: times(unit, crop_image(encoding.to_frame(image), shape)),
        noise_variance=None if variance is None else (variance**0.5 / unit).square(),
        unit=unit,
    )


def _on_grid(planes: PlaneBatch, spikes: Tensor, settings: Settings) -> Encodings:
    planes, preset = planes.without_oversampling(), PRESETS[settings.preset]
    has_gaps = ~is_fully_sampled(planes.mask) & planes.kspace.flatten(1).any(1)
    if spikes.shape == planes.mask.shape:  # otherwise they stay zero, since a crop has spread them
        planes = replace(planes, mask=planes.mask & ~(spikes & has_gaps[:, None, None]))
    aliased = (has_gaps & SOLVERS[settings.solver].fills_gaps).tolist()
    if _has_coils(planes) and (indices := _first_planes(planes, "model")):
        new = planes[indices]
        wanted = [aliased[i] or planes.slices[i].needs_maps or new.reference is not None for i in indices]
        models = fit_coil_models(
            new.kspace,
            new.mask,
            new.reference,
            new.noise_covariance,
            with_maps=[want and _may_estimate_maps(planes, settings) for want in wanted],
            lost_signal=preset.lost_signal,
            centre_echo=not settings.real,
        )
        for each, model in zip(new.slices, models, strict=True):
            each.model = model
    for indices, group, models in _groups(planes, aliased):
        if not aliased[indices[0]]:
            yield indices, plain_encoding(group, models or None)
        elif not models:
            yield indices, one_coil_encoding(group, real=settings.real)
        elif group.maps is None and models[0].maps is None:
            raise InputError(
                "The centre of k-space has no fully sampled block to estimate coil maps from. "
                "Give a calibration scan with --reference FILE, or the maps with --maps FILE."
            )
        else:
            for items, encoding in coil_encodings(group, models, real=settings.real, preset=preset):
                yield [indices[item] for item in items], encoding


def _off_grid(planes: PlaneBatch, spikes: Tensor, settings: Settings) -> Encodings:
    planes, preset = replace(planes, mask=planes.mask & ~spikes), PRESETS[settings.preset]
    if indices := _first_planes(planes, "delays"):
        with_maps = _may_estimate_maps(planes, settings)
        off_grid.fit_slices(
            planes[indices], has_coils=_has_coils(planes), with_maps=with_maps, lost_signal=preset.lost_signal
        )
    sampling, fills_gaps = (
        off_grid.sampling_of(planes, real=settings.real, preset=preset),
        SOLVERS[settings.solver].fills_gaps,
    )
    planes = replace(planes, kspace=with_even_phase(planes.kspace, sampling.trajectory, planes.mask))
    aliased = ((off_grid.covered_share(sampling) < 1) & planes.kspace.flatten(1).any(1) & fills_gaps).tolist()
    for indices, group, models in _groups(planes, aliased):
        own = sampling.of_items(indices)
        yield (
            indices,
            off_grid.off_grid_encoding(
                group, models, own, is_aliased=aliased[indices[0]], fills_gaps=fills_gaps
            ),
        )


def _has_coils(planes: PlaneBatch) -> bool:
    return planes.kspace.shape[1] > 1 or planes.maps is not None


def _may_estimate_maps(planes: PlaneBatch, settings: Settings) -> bool:
    return planes.maps is None and SOLVERS[settings.solver].fills_gaps


def _first_planes(planes: PlaneBatch, missing: str) -> list[int]:
    """One of each slice that has yet to be calibrated."""
    slices = reversed(list(enumerate(planes.slices)))
    return sorted({each: index for index, each in slices if getattr(each, missing) is None}.values())


def _groups(
    planes: PlaneBatch, aliased: list[bool]
) -> Iterator[tuple[list[int], PlaneBatch, list[CoilModel]]]:
    """Planes that can be solved together."""
    given_sets = [0] * len(planes) if planes.maps is None else _sets_in_use(planes.maps)
    groups = defaultdict(list)
    for index, each in enumerate(planes.slices):
        model = each.model
        sizes = model and (model.mixing.shape, None if model.maps is None else model.maps.shape)
        groups[aliased[index], given_sets[index], sizes].append(index)
    for (_, sets, _), indices in groups.items():
        group = planes[indices]
        if group.maps is not None:
            group = replace(group, maps=group.maps[:, :sets])
        yield indices, group, [each.model for each in group.slices if each.model]


def _sets_in_use(maps: Tensor) -> list[int]:
    """Of each plane: a last set that is zero everywhere need not be solved for."""
    numbers = torch.arange(1, maps.shape[1] + 1, device=maps.device)
    return (maps.flatten(2).any(2) * numbers).amax(1).clamp(min=1).tolist()

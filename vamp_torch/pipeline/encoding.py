"""What a solver is given, and the way back from its solution to the user's image."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from vamp_torch.calibration.alignment import Alignment, find_alignment, find_echo, roll
from vamp_torch.calibration.coarse import unpack_maps
from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.calibration.coils import coil_power, mix_coils, unit_maps
from vamp_torch.calibration.unfolding import unresolved_share
from vamp_torch.operators import MultiCoil, Operator, SingleCoil
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.operators.multi_coil import coil_views, combine_views
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.presets import Preset
from vamp_torch.solvers import Problem

# Above this `unresolved_share`, a short solve cost simulated scans of held-out subjects 0.5 dB on average.
_EASY_BELOW = 0.17


def _as_complex(image: Tensor) -> Tensor:
    return image.to(torch.complex64)


@dataclass(frozen=True)
class Encoding:
    """Planes of one kind, as y = A x + w."""

    kspace: Tensor
    operator: Operator
    to_image: Callable[[Tensor], Tensor]  # from solutions to (planes, H, W) complex images
    steps: tuple[str, ...]  # how it was made, in the user's words
    share: Tensor  # (planes,): of k-space that was sampled
    to_frame: Callable[[Tensor], Tensor] = _as_complex  # from the solver's frame to the user's
    probabilities: Tensor | None = None
    model_error: float = 10**-1.9  # the share of the samples' energy that a sound scan may leave unexplained
    is_direct: bool = False  # A^H y is the solution
    is_easy: bool = False  # the coils remove most of the aliasing, so a short solve will do
    # The rest is filled in by `calibrate`.
    noise_variance: Tensor | None = None  # None leaves it to the solver
    unit: Tensor | None = None  # (planes,): what 1 stands for, in the user's units
    has_spikes: Tensor | None = None
    reported_variance: Tensor | None = None  # of one of the scanner's samples, in the user's units

    @property
    def coils(self) -> int:
        """After compression."""
        return self.kspace.shape[1] if self.kspace.ndim == 4 else 1

    def problem(self) -> Problem:
        return Problem(
            self.kspace, self.operator, noise_variance=self.noise_variance, probabilities=self.probabilities
        )

    def users_image(self, solution: Tensor) -> Tensor:
        return self.to_frame(self.to_image(solution))


def sampled_share(mask: Tensor) -> Tensor:
    """Of the grid without its zero padding."""
    area = _unpadded_length(mask.any(2)) * _unpadded_length(mask.any(1))
    return torch.where(is_fully_sampled(mask), 1, mask.sum((1, 2)) / area)


def _unpadded_length(lines: Tensor) -> Tensor:
    """Padding is an empty margin on both sides, much wider than any gap between the sampled lines."""
    size, places = lines.shape[1], torch.arange(lines.shape[1], device=lines.device)
    before, after = lines.int().argmax(1), lines.flip(1).int().argmax(1)
    previous = (places * lines).cummax(1).values.maximum(before[:, None]).roll(1, 1)
    widest_step = ((places - previous) * lines).amax(1)
    margin = before.minimum(after)
    return torch.where((margin > 2 * widest_step) & (3 * margin < size), size - 2 * margin, size)


def as_lines(mask: Tensor) -> Tensor:
    """(batch, H, W) masks with one entry along an axis on which none varies, which halves the FFTs."""
    along_rows, along_columns = torch.stack(_constant_along_axes(mask)).all(1).tolist()
    return mask[:, :1] if along_rows else mask[..., :1] if along_columns else mask


def _constant_along_axes(mask: Tensor) -> list[Tensor]:
    return [(mask == first).flatten(1).all(1) for first in (mask[:, :1], mask[..., :1])]


def is_fully_sampled(mask: Tensor) -> Tensor:
    """Whether the samples fill the grid, but for an even margin of zero padding."""
    solid = (mask == (mask.any(2, keepdim=True) & mask.any(1, keepdim=True))).flatten(1).all(1)
    for lines in (mask.any(2), mask.any(1)):
        size, count = lines.shape[1], lines.sum(1)
        before, after = lines.int().argmax(1), lines.flip(1).int().argmax(1)
        solid &= (before + count + after == size) & ((before - after).abs() <= 2) & (3 * count > size)
    return solid


def plain_encoding(planes: PlaneBatch, models: list[CoilModel] | None) -> Encoding:
    """The inverse FFT. Several coils give their root sum of squares, with the phase that their maps see."""
    operator, share, steps = SingleCoil(planes.mask), sampled_share(planes.mask), ("take the inverse FFT",)
    if models is None:
        return Encoding(planes.kspace[:, 0], operator, _as_complex, steps, share, is_direct=True)
    image = combined(to_image(planes.kspace), planes, models)
    first_coil = mix_coils(torch.stack([model.mixing[:1] for model in models]), planes.kspace)[:, 0]
    return Encoding(
        first_coil, operator, lambda _: image, (*steps, "then the root sum of squares"), share, is_direct=True
    )


def combined(coil_images: Tensor, planes: PlaneBatch, models: list[CoilModel]) -> Tensor:
    """The root sum of squares, with the phase that the maps see, or else the first virtual coil's."""
    mixing = torch.stack([model.mixing for model in models])
    if planes.maps is None and models[0].maps is None:
        phased = mix_coils(mixing[:, :1], coil_images)[:, 0]
    else:
        alignment = Alignment(_offsets(models) * 0, _offsets(models))
        virtual = alignment.of_maps(mix_coils(mixing, coil_images))
        phased = alignment.undo(combine_views(virtual_maps(planes, models)[:, 0], virtual))
    return torch.polar(coil_power(coil_images).sqrt(), phased.angle())


def one_coil_encoding(planes: PlaneBatch, *, real: bool) -> Encoding:
    # Moving the echo would give a real image a phase.
    alignment = find_alignment(planes.kspace, find_echo(planes.kspace, planes.mask & (not real)))
    return Encoding(
        alignment.of_kspace(planes.kspace)[:, 0],
        SingleCoil(alignment.of_mask(planes.mask), real=real),
        _as_complex,
        (),
        sampled_share(planes.mask),
        alignment.undo,
        None if planes.probabilities is None else alignment.of_mask(planes.probabilities),
    )


def coil_encodings(
    planes: PlaneBatch, models: list[CoilModel], *, real: bool, preset: Preset
) -> Iterator[tuple[list[int], Encoding]]:
    """One for the planes that are solved alike. The models must agree in their virtual coils and sets."""
    alignment = Alignment(find_echo(planes.kspace, planes.mask & (not real)), _offsets(models))
    maps, groups = virtual_maps(planes, models), defaultdict(list)
    mask = alignment.of_mask(planes.mask)
    # Masks of lines have an operator of their own, which a plane must get whatever its batch.
    kinds = torch.stack([unresolved_share(mask, maps[:, 0]) < _EASY_BELOW, *_constant_along_axes(mask)], 1)
    for item, kind in enumerate(kinds.tolist()):
        groups[tuple(kind)].append(item)
    for (is_easy, *_), items in groups.items():
        own = Alignment(alignment.echo[items], alignment.offset[items])
        own_maps = maps if len(groups) == 1 else maps[items]
        encoding = _coil_encoding(planes[items], [models[i] for i in items], own, own_maps, real, preset)
        yield items, replace(encoding, is_easy=is_easy)


def _coil_encoding(
    planes: PlaneBatch,
    models: list[CoilModel],
    alignment: Alignment,
    maps: Tensor,
    real: bool,
    preset: Preset,
) -> Encoding:
    kspace, mask = alignment.of_kspace(planes.kspace), alignment.of_mask(planes.mask)
    mixing = torch.stack([model.mixing for model in models])
    sets = "two sets of maps" if maps.shape[1] == 2 else "maps"
    steps = coil_steps(
        planes, mixing, "estimate {} from a full centre of {} x {}".format(sets, *models[0].centre)
    )
    operator = MultiCoil(as_lines(mask), maps.squeeze(1), real=real, cg_steps=preset.cg_steps)
    operator.lanczos_steps = preset.lanczos_steps
    restoring = torch.stack([model.restoring for model in models])
    to_image = partial(_with_measured_samples, kspace, operator, restoring)
    return Encoding(
        mix_coils(mixing, kspace), operator, to_image, steps, sampled_share(planes.mask), alignment.undo
    )


def coil_steps(planes: PlaneBatch, mixing: Tensor, estimating: str) -> tuple[str, ...]:
    return (
        "whiten the noise" + " by its records" * (planes.noise_covariance is not None),
        f"keep {mixing.shape[1]} virtual coils",
        estimating if planes.maps is None else "use the given maps",
    )


def _with_measured_samples(
    kspace: Tensor, operator: MultiCoil, restoring: Tensor, solution: Tensor
) -> Tensor:
    coils = mix_coils(restoring, to_kspace(coil_views(operator.maps, solution)))
    coils = torch.where(operator.mask[:, None], kspace, coils)
    # A shift of k-space changes no magnitude, and that of the images can wait until they are combined.
    coils = torch.fft.ifft2(coils, norm="ortho")
    return with_phase_of(solution, torch.fft.fftshift(coil_power(coils), (1, 2)))


def with_phase_of(solution: Tensor, power: Tensor) -> Tensor:
    """The root of the coils' summed `power`, with the first set's phase."""
    return torch.polar(power.sqrt(), (solution if solution.ndim == 3 else solution[:, 0]).angle())


def virtual_maps(planes: PlaneBatch, models: list[CoilModel]) -> Tensor:
    """(planes, sets, virtual coils, H, W), with the object in the middle."""
    if planes.maps is None:
        packed = torch.stack([model.maps for model in models if model.maps is not None])
        return unpack_maps(packed, planes.matrix or planes.mask.shape[1:])
    mixing = torch.stack([model.mixing for model in models])
    mixed = torch.stack([mix_coils(mixing, given) for given in planes.maps.unbind(1)], 1)
    # The strongest set gets a norm of one. Where the user's maps are zero, there is no object.
    norms = coil_power(planes.maps).sqrt()
    weights = (norms / norms.amax(1, keepdim=True)).nan_to_num(0)
    return roll(unit_maps(mixed) * weights[:, :, None], -_offsets(models))


def _offsets(models: list[CoilModel]) -> Tensor:
    return torch.stack([model.offset for model in models])

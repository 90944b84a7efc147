"""What a solver is given, and the way back from its solution to the user's image."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from vamp_torch.calibration.alignment import Alignment, find_alignment, find_echo
from vamp_torch.calibration.coarse import unpack_maps
from vamp_torch.calibration.coil_model import CoilModel
from vamp_torch.calibration.coils import coil_power, mix_coils, unit_maps
from vamp_torch.operators import MultiCoil, Operator, SingleCoil
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.operators.multi_coil import coil_views, combine_views
from vamp_torch.pipeline.planes import PlaneBatch


@dataclass(frozen=True)
class Encoding:
    """Planes of one kind, as y = A x + w."""

    kspace: Tensor
    operator: Operator
    to_image: Callable[[Tensor], Tensor]  # from solutions to (planes, H, W) complex images
    steps: tuple[str, ...]  # how it was made, in the user's words
    probabilities: Tensor | None = None
    noise_variance: Tensor | None = None  # None leaves it to the solver
    is_complete: bool = False  # no samples are missing, so A^H y is the solution


def plain_encoding(planes: PlaneBatch, models: list[CoilModel] | None) -> Encoding:
    """The inverse FFT. Several coils give their root sum of squares, with the phase that their maps see."""
    everywhere = SingleCoil(planes.mask.new_ones(1))
    if models is None:
        return Encoding(
            planes.kspace[:, 0], everywhere, _as_complex, ("take the inverse FFT",), is_complete=True
        )
    coil_images, mixing = to_image(planes.kspace), torch.stack([model.mixing for model in models])
    if planes.maps is None and models[0].maps is None:
        combined = mix_coils(mixing[:, :1], coil_images)[:, 0]
    else:
        alignment = Alignment(_offsets(models) * 0, _offsets(models))
        virtual = alignment.of_maps(mix_coils(mixing, coil_images))
        combined = alignment.undo(combine_views(_maps(planes, models, mixing, alignment)[:, 0], virtual))
    magnitudes = coil_power(coil_images).sqrt()
    return Encoding(
        to_kspace(combined),
        everywhere,
        lambda image: torch.polar(magnitudes, image.angle()),
        ("take the inverse FFT", "then the root sum of squares"),
        is_complete=True,
    )


def one_coil_encoding(planes: PlaneBatch, *, real: bool) -> Encoding:
    # Moving the echo would give a real image a phase.
    alignment = find_alignment(planes.kspace, planes.mask & (not real))
    return Encoding(
        alignment.of_kspace(planes.kspace)[:, 0],
        SingleCoil(alignment.of_mask(planes.mask), real=real),
        lambda image: alignment.undo(_as_complex(image)),
        (),
        None if planes.probabilities is None else alignment.of_mask(planes.probabilities),
    )


def coil_encoding(planes: PlaneBatch, models: list[CoilModel], *, real: bool, cg_steps: int) -> Encoding:
    """The models must agree in their numbers of virtual coils and of sets."""
    alignment = Alignment(find_echo(planes.kspace, planes.mask & (not real)), _offsets(models))
    kspace, mask = alignment.of_kspace(planes.kspace), alignment.of_mask(planes.mask)
    mixing = torch.stack([model.mixing for model in models])
    maps = _maps(planes, models, mixing, alignment)
    sets = "two sets of maps" if maps.shape[1] == 2 else "maps"
    steps = [
        "whiten the noise" + " by its records" * (planes.noise_covariance is not None),
        f"keep {mixing.shape[1]} virtual coils",
        "use the given maps"
        if planes.maps is not None
        else "estimate {} from a full centre of {} x {}".format(sets, *models[0].centre),
    ]
    operator = MultiCoil(mask, maps.squeeze(1), real=real, cg_steps=cg_steps)
    restoring = torch.stack([model.restoring for model in models])
    to_users_image = partial(_with_measured_samples, kspace, operator, restoring, alignment)
    return Encoding(mix_coils(mixing, kspace), operator, to_users_image, tuple(steps))


def _with_measured_samples(
    kspace: Tensor, operator: MultiCoil, restoring: Tensor, alignment: Alignment, solution: Tensor
) -> Tensor:
    """The root sum of squares of the coil images with the samples put back, and the first set's phase."""
    predicted = mix_coils(restoring, to_kspace(coil_views(operator.maps, solution)))
    magnitudes = coil_power(to_image(torch.where(operator.mask[:, None], kspace, predicted))).sqrt()
    return alignment.undo(
        torch.polar(magnitudes, (solution if solution.ndim == 3 else solution[:, 0]).angle())
    )


def _maps(planes: PlaneBatch, models: list[CoilModel], mixing: Tensor, alignment: Alignment) -> Tensor:
    """(planes, sets, virtual coils, H, W), aligned."""
    if planes.maps is None:
        packed = torch.stack([model.maps for model in models if model.maps is not None])
        return unpack_maps(packed, planes.mask.shape[1:])
    mixed = torch.stack([mix_coils(mixing, given) for given in planes.maps.unbind(1)], 1)
    # The strongest set gets a norm of one. Where the user's maps are zero, there is no object.
    norms = coil_power(planes.maps).sqrt()
    weights = (norms / norms.amax(1, keepdim=True)).nan_to_num(0)
    return alignment.of_maps(unit_maps(mixed) * weights[:, :, None])


def _offsets(models: list[CoilModel]) -> Tensor:
    return torch.stack([model.offset for model in models])


def _as_complex(image: Tensor) -> Tensor:
    return image.to(torch.complex64)

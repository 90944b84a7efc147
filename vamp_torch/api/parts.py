"""The parts of a reconstruction on their own: its coil maps, its noise level and its solver."""

from collections import deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from vamp_torch.api.files import Contents
from vamp_torch.api.inputs import AnyArray, Inputs, as_inputs
from vamp_torch.api.result import stacked_maps
from vamp_torch.denoisers import Denoiser
from vamp_torch.devices import single_precision
from vamp_torch.errors import InputError
from vamp_torch.pipeline.calibrate import calibrate, noise_variance_of
from vamp_torch.pipeline.memory import planes_that_suit
from vamp_torch.pipeline.planes import PlaneBatch, Slice
from vamp_torch.pipeline.settings import Settings
from vamp_torch.solvers import Solver


def estimate_maps(
    kspace: AnyArray | Contents,
    mask: AnyArray | None = None,
    *,
    reference: AnyArray | None = None,
    trajectory: AnyArray | None = None,
    matrix: int | Sequence[int] | None = None,
    axes: str | None = None,
) -> Any:
    """Coil maps for `maps=`, over the whole field of view and on the input's device."""
    inputs = as_inputs(
        kspace, mask, reference=reference, trajectory=trajectory, matrix=matrix, axes=axes, needs_maps=True
    )
    if inputs.scan.coils == 1:
        raise InputError(
            'The k-space has one coil, so it has no maps. If it has more, give `axes`, such as "chw".'
        )
    slices: list[Slice] = []
    with torch.no_grad(), closing(_batches(inputs)) as batches:
        for planes in batches:
            # What the header crops away may fold into the image under another mask.
            whole = replace(planes, image_shape=inputs.scan.matrix or inputs.scan.grid)
            deque(calibrate(whole, Settings()), maxlen=0)
            slices += planes.slices
    if (maps := stacked_maps(slices, inputs.scan)) is None:
        raise InputError("The centre of k-space has no fully sampled block. Give a `reference`.")
    return inputs.like_input(maps)


def estimate_noise_variance(
    kspace: AnyArray | Contents,
    mask: AnyArray | None = None,
    *,
    trajectory: AnyArray | None = None,
    matrix: int | Sequence[int] | None = None,
    axes: str | None = None,
) -> Any:
    """Each slice's variance of one complex sample. The outermost samples give this upper bound."""
    inputs = as_inputs(kspace, mask, trajectory=trajectory, matrix=matrix, axes=axes)
    return inputs.like_input(torch.cat([noise_variance_of(planes) for planes in _batches(inputs)]))


def load_solver(
    preset: str = "quality",
    *,
    solver: str = "dd-vamp++",
    denoiser: str | Path | Denoiser | None = None,
    options: Mapping[str, Any] | None = None,
    precision: str = "auto",
) -> Solver[Any]:
    """A preset's solver as a module, with weights of its own."""
    chosen = {} if options is None else options
    return Settings(
        preset=preset, solver=solver, denoiser=denoiser, options=chosen, precision=precision
    ).build_solver()


def _batches(inputs: Inputs) -> Generator[PlaneBatch, None, None]:
    device = inputs.device or torch.device("cpu")
    with single_precision(device):
        for planes in inputs.batches(lambda plane: planes_that_suit(plane, inputs.scan.coils, device)):
            yield planes.apply(lambda tensor: tensor.to(device))

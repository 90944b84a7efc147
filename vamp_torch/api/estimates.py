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
from vamp_torch.engine.blocks import Place, read_blocks
from vamp_torch.engine.calibrate import calibrate, noise_variance_of
from vamp_torch.errors import InputError
from vamp_torch.sampling.block import Block, Slice
from vamp_torch.settings import Settings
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
    inputs = as_inputs(kspace, mask, reference=reference, trajectory=trajectory, matrix=matrix, axes=axes)
    if inputs.scan.coils == 1:
        raise InputError(
            'The k-space has one coil, so it has no maps. If it has more, give `axes`, such as "chw".'
        )
    slices: dict[int, Slice] = {}
    with torch.no_grad(), closing(_blocks(inputs)) as blocks:
        for place, block in blocks:
            slices |= dict.fromkeys(place.planes, block.slices[0])
            if block.slices[0].model is None:
                # What the header crops away may fold into the image under another mask.
                deque(calibrate(replace(block, image_shape=block.grid), Settings()), maxlen=0)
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
    found: dict[int, torch.Tensor] = {}
    for place, block in _blocks(inputs):
        found |= zip(place.planes, noise_variance_of(block)[0], strict=True)
    return inputs.like_input(torch.stack([found[plane] for plane in sorted(found)]))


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


def _blocks(inputs: Inputs) -> Generator[tuple[Place, Block], None, None]:
    device = inputs.device or torch.device("cpu")
    with single_precision(device):
        for place, block in read_blocks(inputs.scan, joint=True):
            yield place, block.apply(lambda tensor: tensor.to(device))

"""The parts of a reconstruction on their own: its sensitivity maps, its noise level and its solver."""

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
    """Estimate sensitivity maps over the whole field of view, by ESPIRiT and a smooth joint fit.

    Args:
        kspace: Multi-coil k-space, such as (slices, coils, H, W), or what `read` returned.
        mask: The measured samples, as in `reconstruct`.
        reference: Central k-space of a separate calibration scan.
        trajectory: The (shots, samples, 2) positions of a non-Cartesian scan.
        matrix: The image size of a non-Cartesian scan.
        axes: The order of the axes of `kspace`, such as "chw".

    Returns:
        Complex maps of (slices, coils, H, W), for the `maps` of `reconstruct` or for `MultiCoil`. If
        wrap-around calls for a second set, they are (slices, 2, coils, H, W). They are of the same kind of
        array as `kspace`, and on its device.

    Raises:
        InputError: If there is one coil, the centre of k-space has no fully sampled block, or the input is
            invalid.
    """
    inputs = as_inputs(kspace, mask, reference=reference, trajectory=trajectory, matrix=matrix, axes=axes)
    if inputs.scan.coils == 1:
        raise InputError(
            "The k-space has one coil, so it has no sensitivity maps. "
            'If it has more coils, give `axes`, such as "chw".'
        )
    slices: dict[int, Slice] = {}
    with torch.no_grad(), closing(_blocks(inputs)) as blocks:
        for place, block in blocks:
            slices |= dict.fromkeys(place.planes, block.slices[0])
            if block.slices[0].model is None:
                # What the header crops away may wrap into the image under another mask.
                deque(calibrate(replace(block, image_shape=block.grid), Settings()), maxlen=0)
    if (maps := stacked_maps(slices, inputs.scan)) is None:
        raise InputError(
            "The centre of k-space has no fully sampled block to estimate maps from. "
            "Give a calibration scan as `reference`."
        )
    return inputs.like_input(maps)


def estimate_noise_variance(
    kspace: AnyArray | Contents,
    mask: AnyArray | None = None,
    *,
    trajectory: AnyArray | None = None,
    matrix: int | Sequence[int] | None = None,
    axes: str | None = None,
) -> Any:
    """Estimate the noise variance as `median(|y|^2) / ln 2` over the outermost tenth of the samples.

    Those samples also hold some signal, so the estimate is an upper bound.

    Args:
        kspace: K-space in any shape that `reconstruct` takes, or what `read` returned.
        mask: The measured samples, as in `reconstruct`.
        trajectory: The (shots, samples, 2) positions of a non-Cartesian scan.
        matrix: The image size of a non-Cartesian scan.
        axes: The order of the axes of `kspace`, such as "chw".

    Returns:
        The variance of one complex sample for each slice and frame, in the units of `kspace` squared.

    Raises:
        InputError: If the input is invalid.
    """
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
    """Build a preset's solver as a module, with its own copy of the denoiser's weights.

    It has the preset's options for one coil. `reconstruct` shortens those for several coils and for series.

    Args:
        preset: "quality", "fast" or "paper".
        solver: The solver's name, such as "dd-vamp++" or "pnp-admm".
        denoiser: A name or path that `load_denoiser` takes, or a callable. The default is the preset's.
        options: Keywords of the solver's class, which override the preset's.
        precision: The type of the network's convolutions: "auto", "fp32", "bf16" or "fp16".

    Returns:
        A solver on the CPU, to be called as `solver(kspace, operator)`.

    Raises:
        InputError: If a name or an option is unknown, or a value is out of range.
    """
    chosen = {} if options is None else options
    return Settings(
        preset=preset, solver=solver, denoiser=denoiser, options=chosen, precision=precision
    ).build_solver()


def _blocks(inputs: Inputs) -> Generator[tuple[Place, Block], None, None]:
    device = inputs.device or torch.device("cpu")
    with single_precision(device):
        for place, block in read_blocks(inputs.scan, joint=True):
            yield place, block.apply(lambda tensor: tensor.to(device))

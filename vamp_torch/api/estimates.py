"""The parts of a reconstruction on their own: its sensitivity maps, its noise level and its solver."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from vamp_torch.api.calibration import calibrate, like_scan
from vamp_torch.api.files import as_scan
from vamp_torch.denoisers import Denoiser
from vamp_torch.devices import without_autocast
from vamp_torch.errors import InputError, naming_keywords, require
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.sampling.reading import read_blocks
from vamp_torch.sampling.steps import noise_variance_of
from vamp_torch.scan import Scan
from vamp_torch.scan.tensors import AnyArray
from vamp_torch.settings import Settings
from vamp_torch.settings.choices import kinds_of
from vamp_torch.solvers import Solver


@naming_keywords()
def estimate_maps(
    kspace: AnyArray | Scan,
    mask: AnyArray | None = None,
    *,
    reference: AnyArray | None = None,
    trajectory: AnyArray | None = None,
    matrix: int | Sequence[int] | None = None,
    axes: str | None = None,
) -> Any:
    """Estimate sensitivity maps over the whole field of view, by ESPIRiT and a smooth joint fit.

    Args:
        kspace: Multi-coil k-space, such as (slices, coils, H, W), or a `Scan`.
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

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import MultiCoil, line_mask
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> slope = torch.linspace(0.2, 1, 32).expand(32, 32) + 0j
        >>> mask = line_mask(32, 2, pattern="lattice")
        >>> kspace = MultiCoil(mask, torch.stack([slope, slope.flip(1)]))(truth)
        >>> vamp_torch.estimate_maps(kspace, mask).shape
        torch.Size([1, 2, 32, 32])
    """
    scan = as_scan(kspace, mask, reference=reference, trajectory=trajectory, matrix=matrix, axes=axes)
    reader = scan.reader()
    if reader.coils == 1:
        raise InputError(
            "The k-space has one coil, so it has no sensitivity maps. "
            'If it has more coils, give `axes`, such as "chw".'
        )
    # What the header crops away may wrap into the image under another mask.
    layout = replace(reader.layout, image_shape=reader.matrix or reader.grid)
    whole = Scan.of_reader(replace(reader, layout=layout), scan.device)
    calibration = calibrate(whole, device=scan.device or "cpu")
    if (maps := calibration._maps_of_planes(layout.slice_of_plane(), scan.image_stack)) is None:
        raise InputError(
            "The centre of k-space has no fully sampled block to estimate maps from. "
            "Give a calibration scan as `reference`."
        )
    return maps


@naming_keywords()
def estimate_noise_variance(
    kspace: AnyArray | Scan,
    mask: AnyArray | None = None,
    *,
    trajectory: AnyArray | None = None,
    matrix: int | Sequence[int] | None = None,
    axes: str | None = None,
) -> Any:
    """Estimate the noise variance as `median(|y|^2) / ln 2` over the outermost tenth of the samples.

    Those samples also hold some signal, so the estimate is an upper bound.

    Args:
        kspace: K-space in any shape that `reconstruct` takes, or a `Scan`.
        mask: The measured samples, as in `reconstruct`.
        trajectory: The (shots, samples, 2) positions of a non-Cartesian scan.
        matrix: The image size of a non-Cartesian scan.
        axes: The order of the axes of `kspace`, such as "chw".

    Returns:
        The variance of one complex sample for each slice and frame, in the units of `kspace` squared.

    Raises:
        InputError: If the input is invalid.

    Example:
        >>> import numpy as np, vamp_torch
        >>> real, imaginary = np.random.default_rng(0).normal(size=(2, 128, 128))
        >>> kspace = real + 1j * imaginary
        >>> kspace[64, 64] = 1000  # a uniform object
        >>> round(float(vamp_torch.estimate_noise_variance(kspace)))
        2
    """
    scan = as_scan(kspace, mask, trajectory=trajectory, matrix=matrix, axes=axes)
    blocks = read_blocks(scan.reader(), frames=1, to_calibrate=False)
    with without_autocast(scan.device or torch.device("cpu")):
        found = {block.plane_numbers[0]: noise_variance_of(block)[0] for block in blocks}
    return like_scan(torch.cat([found[plane] for plane in sorted(found)]), scan.image_stack, scan.device)


@naming_keywords()
def load_solver(
    preset: str = "quality",
    *,
    solver: str = "dd-vamp++",
    denoiser: str | Path | Denoiser | None = None,
    options: Mapping[str, Any] | None = None,
    precision: str = "auto",
    encoding: Encoding | None = None,
) -> Solver[Any]:
    """Build a preset's solver as a module, with its own copy of the denoiser's weights.

    Args:
        preset: "quality", "fast" or "paper".
        solver: The solver's name, such as "dd-vamp++" or "pnp-admm".
        denoiser: A name or path that `load_denoiser` takes, or a callable. The default is the preset's.
        options: Keywords of the solver's class, which override the preset's.
        precision: The type of the network's convolutions: "auto", "fp32", "bf16" or "fp16".
        encoding: What it is to solve. It then has the options and the network that `reconstruct` takes for
            that kind of scan, or for the hardest of its slices. Otherwise it has those for one coil.

    Returns:
        A solver on the CPU, to be called as `solver(kspace, operator)`.

    Raises:
        InputError: If a name or an option is unknown, or a value is out of range.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> operator, solver = SingleCoil(line_mask(32, 2)), vamp_torch.load_solver("fast")
        >>> vamp_torch.metrics.nmse(solver(operator(truth), operator), truth) < 0.01
        True
    """
    require(
        isinstance(encoding, Encoding | None), "`encoding`", encoding, "what `Calibration.encode` returns"
    )
    settings = Settings(preset=preset, solver=solver, denoiser=denoiser, options=options, precision=precision)
    kinds = [] if encoding is None else kinds_of(encoding)
    return settings.build_solver(kind=next((kind for kind in settings.kinds if kind in kinds), None))

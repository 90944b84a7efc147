"""`reconstruct`: arrays in, arrays out."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from vamp_torch.denoisers import Denoiser
from vamp_torch.errors import DivergenceWarning, InputError
from vamp_torch.io.readers import maps_from_array, scan_from_arrays, with_reference
from vamp_torch.io.readers.reference import refuse_both
from vamp_torch.pipeline.frames import read_planes
from vamp_torch.pipeline.reconstructor import Reconstructor
from vamp_torch.pipeline.settings import Settings
from vamp_torch.pipeline.stream import solve_stream
from vamp_torch.solvers.base import divergence_message

Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class Result(Generic[Array]):
    """NumPy arrays for NumPy input; otherwise tensors on the input's device."""

    image: Array  # complex, in the input's units: (slices, H, W), or (H, W) for input with no slice axis
    diverged: Array  # per slice: whether the solver diverged, which leaves the zero-filled image
    record: dict[str, Any]  # the settings that decided the image

    @property
    def reconstruction(self) -> Array:
        """The magnitudes."""
        return abs(self.image)


def reconstruct(
    kspace: Array,
    mask: np.ndarray | Tensor | None = None,
    *,
    maps: np.ndarray | Tensor | None = None,
    reference: np.ndarray | Tensor | None = None,
    axes: str | None = None,
    solver: str = "dd-vamp++",
    preset: str = "quality",
    denoiser: str | Path | Denoiser | None = None,
    iterations: int | None = None,
    real: bool = False,
    noise_variance: float | None = None,
    settings: str | Path | None = None,
    options: Mapping[str, Any] | None = None,
    device: str | torch.device = "auto",
    batch_size: int | None = None,
    precision: str = "auto",
) -> Result[Array]:
    """Reconstruct centred k-space of (H, W), (slices, H, W) or (slices, coils, H, W).

    `mask` is (W,), (H, W) or (slices, H, W); without it, zeros are unsampled. `axes` names another order,
    such as "chw". Coil `maps` are estimated unless given, from `reference` if there is a separate
    calibration scan. The other keywords are the flags of
    `vamp-torch recon`, with `options` for `--set`.
    """
    scan = scan_from_arrays(_to_numpy(kspace), None if mask is None else _to_numpy(mask), axes=axes)
    refuse_both(reference, maps)
    if reference is not None:
        scan = with_reference(scan, partial(scan_from_arrays, _to_numpy(reference)), axes)
    coil_maps = None if maps is None else maps_from_array(_to_numpy(maps), scan)
    chosen = Settings(
        solver=solver,
        preset=preset,
        denoiser=denoiser,
        iterations=iterations,
        real=real,
        noise_variance=noise_variance,
        settings=settings,
        options=options or {},
        device=kspace.device
        if device == "auto" and isinstance(kspace, Tensor) and kspace.is_cuda
        else device,
        batch_size=batch_size,
        precision=precision,
    )
    image = torch.empty(scan.layout.count, *scan.layout.image_shape, dtype=torch.complex64)
    diverged = torch.empty(scan.layout.count, dtype=torch.bool)
    for index, plane in solve_stream(Reconstructor(chosen), enumerate(read_planes(scan, coil_maps))):
        if isinstance(plane, InputError):
            raise plane
        image[index], diverged[index] = plane.image[0], plane.diverged[0]
    if slices := diverged.nonzero().flatten().tolist():
        warnings.warn(divergence_message(chosen.solver, "slices", slices), DivergenceWarning, 2)
    if not _has_slice_axis(kspace, axes):
        image, diverged = image[0], diverged[0]
    if isinstance(kspace, Tensor):
        return Result(image.to(kspace.device), diverged.to(kspace.device), chosen.record())
    return Result(image.numpy(), diverged.numpy(), chosen.record())


def _to_numpy(array: np.ndarray | Tensor) -> np.ndarray:
    return array.numpy(force=True) if isinstance(array, Tensor) else np.asarray(array)


def _has_slice_axis(kspace: np.ndarray | Tensor, axes: str | None) -> bool:
    if axes:
        return bool({"s", "d"} & set(axes.lower()))
    is_complex = kspace.is_complex() if isinstance(kspace, Tensor) else np.iscomplexobj(kspace)
    return np.ndim(kspace) > (2 if is_complex else 3)  # real input ends in a (real, imaginary) pair

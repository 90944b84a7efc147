"""Tensors as planes, without leaving their device. The host sees only enough to check their axes."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.axes import PLANE_AXES
from vamp_torch.io.arrays.maps import MAP_AXES, fitting_reading, map_readings
from vamp_torch.io.arrays.masks import STRAY_ZEROS
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.scan import Planes, ScanReader


def widened(tensor: Tensor) -> Tensor:
    """In a type that NumPy has."""
    if tensor.is_complex():
        return tensor if tensor.dtype == torch.complex128 else tensor.to(torch.complex64)
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor


def on_host(array: object) -> np.ndarray:
    if isinstance(array, Tensor):
        return widened(array).numpy(force=True)
    if isinstance(array, str | os.PathLike):
        raise InputError("This is a path, not an array. Open it with `vamp_torch.read`.")
    try:
        return np.asarray(array)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError("The input is not one rectangular array. Stack its parts first.") from error


def stored(tensor: Tensor) -> Stored:
    kind = "c" if tensor.is_complex() else "b" if tensor.dtype == torch.bool else "f"
    return Stored(tuple(tensor.shape), kind, lambda index: widened(tensor[index]).numpy(force=True))


def on_their_device(scan: ScanReader, kspace: Tensor, mask: Tensor | None) -> ScanReader:
    """The scan with planes that are tensors."""
    kspace = _arranged(_complex(kspace.detach()), scan.array_axes[0], PLANE_AXES)
    if mask is not None:
        mask = _arranged(mask, scan.array_axes[1], PLANE_AXES).expand(scan.layout.count, -1, *scan.grid)

    def read(start: int, stop: int) -> Planes:
        measured: Any = _measured(kspace[start:stop], None if mask is None else mask[start:stop])
        return Planes(*measured)

    return replace(scan, read=read)


def given_maps(maps: Tensor, scan: ScanReader) -> Tensor:
    """As `io.arrays.maps.given_maps`."""
    names = fitting_reading(map_readings(stored(maps).joined()), scan).names
    maps = _arranged(_complex(maps), names, MAP_AXES).to(torch.complex64)
    if not bool(maps.isfinite().all() & maps.any()):
        raise InputError(
            "The sensitivity maps are zero everywhere, or hold NaN. Estimate them again, or leave them out."
        )
    return maps


def _complex(tensor: Tensor) -> Tensor:
    is_pair = stored(tensor).is_pair
    return torch.complex(tensor[..., 0].float(), tensor[..., 1].float()) if is_pair else tensor


def _arranged(tensor: Tensor, names: tuple[str, ...], order: tuple[str, ...]) -> Tensor:
    """As `Named.take`."""
    long = [name for name, size in zip(names, tensor.shape, strict=True) if size != 1]
    tensor = tensor.squeeze().permute([long.index(name) for name in order if name in long])
    return tensor[tuple(slice(None) if name in long else None for name in order)]


def _measured(kspace: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The samples and their mask, by the rules of `io.arrays.masks`."""
    declared = kspace.new_ones(kspace[:, 0].shape, dtype=torch.bool) if mask is None else mask.ne(0).any(1)
    samples = torch.where(declared[:, None], kspace.to(torch.complex64), 0)
    values = samples.real[:0] if mask is None or mask.dtype == torch.bool else widened(mask).real.float()
    finite, whole = torch.stack([samples.isfinite().all(), (values == values.round().abs()).all()]).tolist()
    if not finite:
        raise InputError(
            "Some samples are NaN, infinite or above 3e38. Repair them, or leave them out with a mask."
        )
    if not whole:
        raise InputError("The mask holds fractions, negative values or NaN. Give a mask of 0 and 1.")
    filled = samples.ne(0).any(1)
    lines = declared & filled.any(1, keepdim=True) & filled.any(2, keepdim=True)
    if mask is None:
        has_gaps = (lines & ~filled).sum((1, 2)) > (STRAY_ZEROS * lines.sum((1, 2))).clamp(min=1)
        lines = torch.where(has_gaps[:, None, None], filled, lines)
    return samples, torch.where(filled.flatten(1).any(1)[:, None, None], lines, declared)

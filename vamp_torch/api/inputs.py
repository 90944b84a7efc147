"""Arrays in memory as scans, checked as a file's are."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vamp_torch.api import tensors
from vamp_torch.api.files import Contents, require_words
from vamp_torch.api.masks import given_mask, under_mask
from vamp_torch.api.tensors import on_host
from vamp_torch.devices import refuse_apple_gpu
from vamp_torch.engine.blocks import Maps
from vamp_torch.errors import InputError, ScanWarning, require
from vamp_torch.io.arrays.axes import PLANE_AXES, fastmri_order
from vamp_torch.io.arrays.maps import given_maps, map_readings
from vamp_torch.io.arrays.reference import refuse_both, with_reference
from vamp_torch.io.arrays.scans import Conventions, scan_of_array
from vamp_torch.io.arrays.stored import Stored, in_memory
from vamp_torch.io.scan import ScanReader

AnyArray = np.ndarray | Tensor


@dataclass(frozen=True)
class Inputs:
    scan: ScanReader
    maps: Maps
    stack: tuple[int, ...]  # the axes that results have before the image's
    device: torch.device | None  # of a tensor

    def like_input(self, planes: Tensor) -> Any:
        shaped = planes.reshape((*self.stack, *planes.shape[1:]))
        return shaped.cpu().numpy() if self.device is None else shaped.to(self.device)


def as_inputs(
    kspace: AnyArray | Contents,
    mask: AnyArray | None,
    *,
    maps: AnyArray | None = None,
    reference: AnyArray | None = None,
    trajectory: AnyArray | None = None,
    **conventions: Any,
) -> Inputs:
    how = Conventions(**conventions)
    require_words(axes=how.axes, trajectory_units=how.trajectory_units)
    refuse_both(reference, maps)
    if isinstance(kspace, Tensor):
        refuse_apple_gpu(kspace.device, "Give `kspace.cpu()`.")
    if isinstance(kspace, Contents):
        if mask is not None or trajectory is not None or how != Conventions():
            raise InputError(
                "A scan from `read` has its own mask, trajectory and axes. Give those to `read`, not here."
            )
        scan, has_slices = kspace._as_scan(), True
    else:
        scan = array_scan(kspace, mask, trajectory, how)
        rank = len(_stored(kspace).joined().shape)
        has_slices = (
            bool({"s", "d"} & set(how.axes.lower())) if how.axes else rank > (3 if scan.matrix else 2)
        )
    for doubt in scan.warnings:
        warnings.warn(doubt, ScanWarning, 4)
    stack = scan.layout.stack if has_slices or scan.layout.stack[-1] > 1 else scan.layout.stack[:-1]
    opening = None if reference is None else partial(_open_reference, on_host(reference), how.corner_origin)
    is_plain = (
        scan.array_axes and set(scan.array_axes[0]) <= {"", *PLANE_AXES} and how == Conventions(axes=how.axes)
    )
    device = kspace.device if isinstance(kspace, Tensor) else None
    given: Maps = None
    if isinstance(kspace, Tensor) and is_plain:
        scan = tensors.on_their_device(
            scan, kspace, None if mask is None else _on_device(mask, kspace.device)
        )
        given = None if maps is None else tensors.given_maps(_on_device(maps, kspace.device), scan)
    else:
        if isinstance(kspace, Tensor):  # in one transfer, rather than plane by plane
            scan = array_scan(on_host(kspace), None if mask is None else on_host(mask), trajectory, how)
        given = None if maps is None else given_maps(map_readings(_stored(on_host(maps)).joined()), scan)
    return Inputs(with_reference(scan, opening, how.axes) if opening else scan, given, stack, device)


def array_scan(
    kspace: AnyArray, mask: AnyArray | None, trajectory: AnyArray | None, how: Conventions
) -> ScanReader:
    array = _stored(kspace).joined()
    if mask is not None and trajectory is not None:
        scan = array_scan(kspace, None, trajectory, how)
        return under_mask(scan, given_mask(mask, scan))
    pattern, points = (None if each is None else _stored(each) for each in (mask, trajectory))
    return scan_of_array(
        "array", array, how, usual=fastmri_order(array.shape), mask=pattern, trajectory=points
    )


def _open_reference(reference: np.ndarray, corner_origin: bool, *, axes: str | None) -> ScanReader:
    return array_scan(reference, None, None, Conventions(axes=axes, corner_origin=corner_origin))


def _stored(array: AnyArray | Sequence[Any]) -> Stored:
    return tensors.stored(array) if isinstance(array, Tensor) else in_memory(on_host(array))


def _on_device(array: AnyArray, device: torch.device) -> Tensor:
    if not isinstance(array, Tensor):
        values = on_host(array)
        require(values.dtype.kind in "biufc", "The type of an array", str(values.dtype), "numbers")
        array = torch.tensor(values.astype({"b": bool, "c": np.complex64}.get(values.dtype.kind, np.float32)))
    return array.detach().to(device)

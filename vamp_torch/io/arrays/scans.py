"""From an array, and what its user says about it, to a Cartesian or non-Cartesian scan."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from vamp_torch.errors import InputError, require
from vamp_torch.io.arrays.axes import COLUMN, MAP_SET, PLANE_AXES, bart_axes, name_kspace_axes
from vamp_torch.io.arrays.conventions import (
    from_corner_origin,
    from_paired_channels,
    has_paired_channels,
    with_padding,
)
from vamp_torch.io.arrays.kspace import cartesian_scan
from vamp_torch.io.arrays.non_cartesian import array_non_cartesian_scan, fits
from vamp_torch.io.arrays.plausibility import other_contents
from vamp_torch.io.arrays.stored import Named, Stored
from vamp_torch.io.arrays.trajectories import UNITS, Scaling, looks_like_trajectory
from vamp_torch.io.guards import MAX_MATRIX, MAX_PLANE_SAMPLES, NotKspaceError
from vamp_torch.io.scan import ScanReader

BART = "BART's"  # in place of the usual letters


@dataclass(frozen=True, kw_only=True)
class Conventions:
    axes: str | None = None
    corner_origin: bool = False
    partial_fourier: bool = False
    matrix: int | Sequence[int] | None = None
    trajectory_units: str | None = None

    def scaling(self) -> Scaling:
        units = self.trajectory_units
        require(units is None or units in UNITS, "The trajectory's unit", units, "fov, pixel or radians")
        if self.matrix is None:
            return Scaling(units)
        sides = np.ravel(self.matrix)
        valid = (
            sides.dtype.kind in "iuf"
            and len(sides) in (1, 2)
            and np.isin(sides, range(2, MAX_MATRIX + 1)).all()
        )
        require(bool(valid), "The matrix", self.matrix, f"one or two whole numbers from 2 to {MAX_MATRIX}")
        return Scaling(units, (int(sides[0]), int(sides[-1])))

    def refuse_misfits(self, *, is_non_cartesian: bool, is_array: bool, has_mask: bool) -> None:
        """An option that could not be used is never passed over in silence."""
        if (self.corner_origin or self.partial_fourier) and (is_non_cartesian or not is_array):
            raise InputError(
                "--corner-origin and --partial-fourier apply only to Cartesian arrays. Leave them out."
            )
        if (self.matrix is not None or self.trajectory_units) and not is_non_cartesian:
            raise InputError(
                "--matrix and --trajectory-units apply only to non-Cartesian scans. "
                "Give --trajectory FILE, or leave them out."
            )
        if has_mask and is_non_cartesian:
            raise InputError(
                "A non-Cartesian scan takes no mask. Leave it out, and set skipped shots to zero."
            )


def scan_of_array(
    format_name: str,
    array: Stored,
    how: Conventions,
    *,
    usual: str | None,
    mask: Stored | None,
    trajectory: Stored | None,
    probabilities: Stored | None = None,
    columns: Callable[[int], slice] | None = None,
    reference: Stored | None = None,
) -> ScanReader:
    """`usual` are the format's own axes, and `columns` gives the measured ones of so many.

    A `reference` scan of (slices, coils, H, W) serves to bring interleaved averages into phase.
    """
    if is_paired := trajectory is None and has_paired_channels(array, how.axes):
        array, is_in_corner = from_paired_channels(array)
        usual = {3: "hwc", 4: "shwc"}.get(len(array.shape))
        how = replace(how, corner_origin=how.corner_origin or is_in_corner)
    _refuse_other_contents(array, is_alone=mask is None and trajectory is None)
    how.refuse_misfits(is_non_cartesian=trajectory is not None, is_array=True, has_mask=mask is not None)
    scaling, is_bart = how.scaling(), usual == BART
    if trajectory is not None:
        # Samples that match a trajectory are k-space, whatever they look like.
        with nullcontext() if fits(array, trajectory) else _unless_other_contents(array):
            return array_non_cartesian_scan(
                format_name, array, trajectory, how.axes, scaling, is_bart=is_bart
            )
    with _unless_other_contents(array):
        kspace = (
            bart_axes(array)
            if is_bart and not how.axes
            else name_kspace_axes(array, how.axes, None if is_bart else usual)
        )
    if MAP_SET in kspace.sizes:
        raise NotKspaceError(
            "coil maps", "The file holds sets of coil sensitivity maps, not k-space. Pass it with --maps."
        )
    scan = cartesian_scan(
        format_name,
        from_corner_origin(kspace) if how.corner_origin else kspace,
        mask,
        columns=columns(kspace.size(COLUMN)) if columns else slice(None),
        probabilities=probabilities,
        reference=Named(reference, PLANE_AXES) if reference else None,
        is_guess=how.axes is None,
    )
    if is_paired:
        origin = ", with the image's origin in the corner" if how.corner_origin else ""
        scan = replace(scan, notes=(*scan.notes, f"real and imaginary parts as paired channels{origin}"))
    scan = replace(scan, array_axes=()) if is_paired or how.corner_origin else scan
    return with_padding(scan) if how.partial_fourier else scan


@contextmanager
def _unless_other_contents(array: Stored) -> Iterator[None]:
    """Advice on the axes of what is no k-space would not help."""
    try:
        yield
    except InputError as error:
        longest = tuple(np.argsort(array.shape)[-2:].tolist())
        if 0 < math.prod(array.shape) <= MAX_PLANE_SAMPLES // 8 and (
            holds := other_contents(array.middle(64, along=longest))
        ):
            raise NotKspaceError(
                holds, f"The array holds {holds}, not k-space. Give the raw data."
            ) from error
        raise


def _refuse_other_contents(array: Stored, *, is_alone: bool) -> None:
    if not array.is_numeric:
        raise InputError(
            f"The array of shape {array.shape} is not numeric, and pickles are never loaded. Give k-space."
        )
    if is_alone and _may_be_a_trajectory(array) and looks_like_trajectory(array):
        raise NotKspaceError(
            "a trajectory", "The array is a trajectory, not k-space. Pass it with --trajectory."
        )
    if array.kind != "c":
        is_mask = array.kind == "b" or (array.shape and np.array_equal(np.unique(array.middle(256)), (0, 1)))
        raise NotKspaceError(
            "a mask" if is_mask else "images" if array.is_planar else "no images",
            f"The array of shape {array.shape} is real-valued, so it is "
            f"{'a mask' if is_mask else 'an image'} and not k-space. Give complex k-space, or real and "
            "imaginary parts on a last axis of size 2. To make k-space from an image, use `vamp-torch "
            "simulate`.",
        )


def _may_be_a_trajectory(array: Stored) -> bool:
    """By its shape, which spares reading a large scan whole."""
    long = [size for size in array.shape if size != 1]
    return len(long) == 2 or (
        len(long) > 2 and (long[0] <= 3 or long[-1] <= 3) and not array.middle(8).imag.any()
    )

"""A reference scan whose field of view, centre or directions in the plane differ from the scan's."""

from dataclasses import dataclass

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.peaks import central
from vamp_torch.io.scan import ScanReader

_SAME, _TILT = 0.005, 0.03  # of the field of view; in radians
_LARGEST_BLOCK = 64


@dataclass(frozen=True)
class View:
    """A point p of the reference lies at `matrix @ p + shift` in the scan. Both count in fields of view."""

    matrix: np.ndarray
    shift: np.ndarray
    readout: int | None  # the axis along which the scan's receiver cuts off what lies outside

    def resampled(self, kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """The fully sampled centre of the reference's (coils, H, W) k-space, at the scan's frequencies."""
        rows, columns = _full_centre(mask)
        images = np.fft.ifft2(np.fft.ifftshift(kspace[:, rows, columns], (1, 2)))
        points = np.stack(np.meshgrid(*map(np.fft.fftfreq, images.shape[1:]), indexing="ij")).reshape(2, -1)
        points = self.matrix @ points + self.shift[:, None]
        inside = (
            np.full(points.shape[1], True) if self.readout is None else np.abs(points[self.readout]) <= 0.5
        )
        # The largest rectangle of the scan's frequencies that stays within the block.
        shares = np.abs(self.matrix.T) / np.maximum((np.array(images.shape[1:])[:, None] - 1) / 2, 0.5)
        reaches = 1 / shares.max(0)
        reaches = np.minimum(reaches / (shares @ reaches).max(), _LARGEST_BLOCK).astype(int)
        down, across = (
            np.exp(-2j * np.pi * np.outer(np.arange(-reach, reach + 1), places))
            for reach, places in zip(reaches, points[:, inside], strict=True)
        )
        return np.stack([(down * image.ravel()[inside]) @ across.T for image in images])


def view_of(reference: ScanReader, scan: ScanReader, number: int) -> View | None:
    """Of one slice. None if the two agree, or their headers do not say."""
    if reference.layout.spacing is None or scan.layout.spacing is None:
        return None
    if not reference.layout.labels and reference.layout.spacing == scan.layout.spacing:
        return None  # an array that was cut from the scan, and kept its header
    are_placed = all(
        each.layout.affine is not None or each.layout.affines is not None for each in (reference, scan)
    )
    (own, own_centre), (theirs, centre) = (_sides(each, number, are_placed) for each in (reference, scan))
    normal = np.cross(*theirs.T) / np.linalg.norm(np.cross(*theirs.T))
    distance = abs(normal @ (own_centre - centre))
    if (np.abs(normal @ own) > _TILT * np.linalg.norm(own, axis=0)).any():
        raise InputError(
            "The reference scan's slices have another orientation than the scan's. "
            "Give a reference of the same slices."
        )
    if distance > 0.51 * max(scan.layout.spacing[0], reference.layout.spacing[0]):
        raise InputError(
            f"A slice of the reference scan lies {distance:.3g} mm from the scan's. "
            "Give a reference of the same slices."
        )
    matrix, shift = (np.linalg.pinv(theirs) @ each for each in (own, own_centre - centre))
    if max(np.abs(matrix - np.eye(2)).max(), np.abs(shift).max()) < _SAME:
        return None
    if (np.abs(matrix).sum(1) < 0.95 * np.divide(scan.layout.image_shape, scan.grid)).any():
        sizes = "{:.0f} x {:.0f} mm".format(*np.linalg.norm(own, axis=0))
        raise InputError(
            f"The reference scan's field of view, {sizes}, does not cover the image. Give one that does."
        )
    is_raw = bool(scan.layout.labels)
    return View(matrix, shift, None if scan.layout.acquisition.is_3d else int(is_raw))


def _sides(scan: ScanReader, number: int, is_placed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The field of view's two sides as (3, 2), and its centre, in millimetres."""
    layout, grid = scan.layout, np.array(scan.grid)
    if not is_placed:
        return np.diag(np.array(layout.spacing))[:, 1:] * grid, np.zeros(3)
    affine = layout.plane_affine(number)[:3]
    return affine[:, 1:3] * grid, affine @ [0, *(grid // 2 - (grid - layout.image_shape) // 2), 1]


def _full_centre(mask: np.ndarray) -> tuple[slice, slice]:
    """Grown along each axis in turn, for as long as it stays fully sampled."""
    sides = [2, 2]
    for axis in (0, 1) * (_LARGEST_BLOCK // 2 - 1):
        sides[axis] += 2
        if sides[axis] > mask.shape[axis] or not mask[tuple(map(central, mask.shape, sides))].all():
            sides[axis] -= 2
    return central(mask.shape[0], sides[0]), central(mask.shape[1], sides[1])

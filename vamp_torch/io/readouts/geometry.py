"""The crop, spacing and patient coordinates of scanner data."""

import numpy as np

from vamp_torch.io.readouts.recording import Space

_TOLERANCE_MM = 0.05


def cropped_size(grid: tuple[int, ...], encoded: Space, recon: Space) -> tuple[int, ...]:
    """The grid without its oversampling. Fields of view decide, as a matrix may ask for interpolation."""
    sizes = []
    for size, whole, wanted, matrix in zip(
        grid, encoded.field_of_view, recon.field_of_view, recon.matrix, strict=True
    ):
        exact = size * min(wanted / whole, 1) if whole and wanted else matrix or size
        rounded = matrix if exact < size and abs(exact - matrix) <= 1 else exact
        sizes.append(min(max(round(rounded), 1), size))
    return tuple(sizes)


def slice_order(slices: np.ndarray) -> np.ndarray:
    """The order along their normal of slices, given one readout of each; counter order if there is none."""
    if not _oriented(slices):
        return np.arange(len(slices))
    return np.argsort(slices["position"].astype(float) @ slices["directions"][0, 2], kind="stable")


def placement(
    slices: np.ndarray, grid: tuple[int, ...], crop: tuple[int, ...], encoded: Space, *, along_readout: bool
) -> tuple[tuple[float, float, float] | None, np.ndarray | None]:
    """The spacing and affine of a `Layout`, from one readout of each slice or slab, in their order.

    The planes follow one another `along_readout`, or else along the slices or partitions.
    """
    is_3d = grid[2] > 1
    voxel = np.array(encoded.field_of_view) / grid
    if not voxel[: 3 if is_3d else 2].all():
        return None, None
    voxel[2] = voxel[2] or 1.0
    axes = (
        [0, 1, 2] if along_readout else [2, 1, 0]
    )  # which of readout, line and partition each output axis is
    affine = None
    if _oriented(slices):
        positions = slices["position"].astype(float)
        steps = slices["directions"][0] * voxel[:, None]
        gaps = np.diff(positions, axis=0)
        regular = not len(gaps) or (
            not is_3d
            and np.allclose(gaps, gaps[0], atol=_TOLERANCE_MM)
            and abs(gaps[0] @ slices["directions"][0, 2]) > _TOLERANCE_MM
        )
        if regular and len(gaps):
            steps[2] = gaps.mean(axis=0)
            voxel[2] = np.linalg.norm(steps[2])
        centre = np.array([size // 2 - (size - kept) // 2 for size, kept in zip(grid, crop, strict=True)])
        if along_readout:
            centre[0] = crop[0] // 2
        if regular:
            affine = np.eye(4)
            affine[:3, :3] = steps[axes].T
            affine[:3, 3] = positions[0] - centre @ steps
    between_slices, between_rows, between_columns = voxel[axes].tolist()
    return (between_slices, between_rows, between_columns), affine


def _oriented(slices: np.ndarray) -> bool:
    """Whether the slices are parallel, with directions that were filled in."""
    if not (np.isfinite(slices["directions"]).all() and np.isfinite(slices["position"]).all()):
        return False
    directions = slices["directions"].astype(float)
    return np.allclose(directions[0] @ directions[0].T, np.eye(3), atol=1e-2) and np.allclose(
        directions, directions[0], atol=1e-3
    )

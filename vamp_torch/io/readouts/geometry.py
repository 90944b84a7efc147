"""The crop, spacing and patient coordinates of scanner data."""

from dataclasses import replace

import numpy as np

from vamp_torch.io.readouts.recording import Space
from vamp_torch.io.scan import TOLERANCE_MM, Layout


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


def with_slice_thickness(encoded: Space, recon: Space) -> Space:
    """Of a 2-D scan. Siemens' converter adds to the encoded thickness an oversampling that only 3-D has."""
    *in_plane, thickness = encoded.field_of_view
    return replace(encoded, field_of_view=(*in_plane, recon.field_of_view[2] or thickness))


def slice_order(slices: np.ndarray) -> np.ndarray:
    """The order along their normal of slices, given one readout of each; counter order if there is none."""
    if not _are_parallel(slices):
        return np.arange(len(slices))
    return np.argsort(slices["position"].astype(float) @ slices["directions"][0, 2], kind="stable")


def placed(
    layout: Layout,
    images: np.ndarray,
    slices: np.ndarray,
    grid: tuple[int, ...],
    crop: tuple[int, ...],
    encoded: Space,
    *,
    along_readout: bool,
) -> Layout:
    """With its spacing and affines, from one readout of each image, and one of each slice or slab.

    The planes follow one another `along_readout`, or else along the slices or partitions.
    """
    is_3d = grid[2] > 1
    voxel = np.array(encoded.field_of_view) / grid
    if not voxel[: 3 if is_3d else 2].all():
        return layout
    voxel[2] = voxel[2] or 1.0
    # Which of readout, line and partition each output axis is.
    axes = [0, 1, 2] if along_readout else [2, 1, 0]
    centre = np.array([size // 2 - (size - kept) // 2 for size, kept in zip(grid, crop, strict=True)])
    if along_readout:
        centre[0] = crop[0] // 2

    def affines_of(readouts: np.ndarray) -> np.ndarray:
        steps = readouts["directions"] * voxel[:, None]
        affines = np.tile(np.eye(4), (len(readouts), 1, 1))
        affines[:, :3, :3] = steps[:, axes].transpose(0, 2, 1)
        affines[:, :3, 3] = readouts["position"] - centre @ steps
        return affines

    affine, affines = None, affines_of(images) if _are_oriented(images) else None
    if _are_parallel(slices):
        gaps = np.diff(slices["position"].astype(float), axis=0)
        if not len(gaps):
            affine = affines_of(slices)[0]
        elif (
            not is_3d
            and np.allclose(gaps, gaps[0], atol=TOLERANCE_MM)
            and abs(gaps[0] @ slices["directions"][0, 2]) > TOLERANCE_MM
        ):
            affine = affines_of(slices)[0]
            affine[:3, 0] = gaps.mean(axis=0)
            voxel[2] = np.linalg.norm(affine[:3, 0])
    return replace(layout, spacing=tuple(voxel[axes].tolist()), affine=affine, affines=affines)


def _are_oriented(readouts: np.ndarray) -> bool:
    """Whether all their positions and directions were filled in."""
    directions = readouts["directions"].astype(float)
    if not (np.isfinite(directions).all() and np.isfinite(readouts["position"]).all()):
        return False
    return np.allclose(directions @ directions.transpose(0, 2, 1), np.eye(3), atol=1e-2)


def _are_parallel(slices: np.ndarray) -> bool:
    return _are_oriented(slices) and np.allclose(slices["directions"], slices["directions"][0], atol=1e-3)

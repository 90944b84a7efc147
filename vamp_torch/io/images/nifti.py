"""NIfTI images, with slices on the third axis as stored."""

from pathlib import Path

import numpy as np

from vamp_torch.io.images.checks import as_volume, check_size


def read_nifti(path: Path) -> list[np.ndarray]:
    """One volume for each index of the fourth and later axes."""
    import nibabel

    stored = nibabel.load(path, mmap=False).dataobj  # type: ignore[attr-defined]
    rows, columns, slices = (*stored.shape, 1, 1)[:3]
    check_size(path, (*stored.shape[2:], *stored.shape[:2]))
    values = np.asarray(stored).reshape(rows, columns, slices, -1, order="F")
    return [as_volume(path, volume) for volume in values.transpose(3, 2, 0, 1)]

"""Where the planes lie, with defaults for what a scan does not say."""

import numpy as np

from vamp_torch.io.scan import Layout


def patient_affine(layout: Layout) -> np.ndarray:
    """From (slice, row, column, 1) to LPS millimetres. Without the scan's own, axial and centred."""
    if layout.affine is not None:
        return np.asarray(layout.affine, float)
    affine = np.eye(4)
    affine[:3, :3] = np.diag(layout.spacing or (1, 1, 1))[::-1]
    affine[:3, 3] = -affine[:3, :3] @ (np.array([layout.stack[-1], *layout.image_shape]) // 2)
    return affine


def spacing(layout: Layout) -> np.ndarray:
    """Millimetres between slices, rows and columns."""
    return np.linalg.norm(patient_affine(layout)[:3, :3], axis=0)

"""HDF5 files that hold an `image`, or the fully sampled `kspace` of one."""

from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.checks import as_volume, check_size, read_stored
from vamp_torch.io.readers import open_scan
from vamp_torch.io.readers.hdf5 import datasets


def read_hdf5(path: Path) -> list[np.ndarray]:
    arrays = datasets(path)
    if "image" in arrays:
        return list(read_stored(arrays["image"]))
    if "kspace" not in arrays:
        raise InputError("There is neither an `image` nor a `kspace` dataset. Replace or remove the file.")
    return [_transformed(path)]


def _is_full(mask: np.ndarray) -> bool:
    """Whether the samples fill one block, as they do between fastMRI's padding columns."""
    rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    if not rows.size:
        return True  # an empty slice
    block = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    # A measured sample can be exactly zero by chance, which looks like a gap where no mask is stored.
    return block.mean() > 0.99 and 2 * block.size > mask.size


def _transformed(path: Path) -> np.ndarray:
    """One coil's complex image, or the root sum of squares of several, cropped as the header says."""
    scan = open_scan(path)
    check_size((scan.layout.count, *scan.layout.image_shape))
    crop = tuple(
        slice((full - kept) // 2, (full - kept) // 2 + kept)
        for full, kept in zip(scan.grid, scan.layout.image_shape, strict=True)
    )
    slices = []
    for index in range(scan.layout.count):
        planes = scan.read(index, index + 1)
        if not _is_full(planes.mask[0]):
            raise InputError("The scan is undersampled, so it holds no true image. Use fully sampled scans.")
        coils = np.fft.ifft2(np.fft.ifftshift(planes.kspace[0].astype(complex), (-2, -1)), norm="ortho")
        coils = np.fft.fftshift(coils, (-2, -1))[:, *crop]
        slices.append(as_volume(coils[0] if scan.coils == 1 else np.linalg.norm(coils, axis=0)))
    return np.concatenate(slices)

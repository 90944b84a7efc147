"""NIfTI images, with slices on the third axis as stored."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.images.checks import as_volume, check_size


@contextmanager
def open_nifti(path: Path) -> Iterator[Any]:
    """A nibabel image, chosen by content: `nibabel.load` goes by suffix and trips on mixed case."""
    import nibabel

    with path.open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        kinds = (nibabel.Nifti1Image, nibabel.Nifti2Image)
        kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
        if kind is None:
            raise InputError("This is not a whole NIfTI file. Replace or remove it.")
        yield kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)


def read_nifti(path: Path) -> list[np.ndarray]:
    """A BIDS magnitude comes with the phase that lies beside it, and a phase alone is no image."""
    if "part-phase" in path.name:
        return []
    phase = path.with_name(path.name.replace("part-mag", "part-phase"))
    if phase == path or not phase.exists():
        return _volumes(path)
    return [as_volume(m * np.exp(1j * p)) for m, p in zip(_volumes(path), _volumes(phase), strict=True)]


def _volumes(path: Path) -> list[np.ndarray]:
    """One volume for each index of the fourth and later axes."""
    with open_nifti(path) as image:
        check_size((*image.shape[2:], *image.shape[:2]))
        values = np.asarray(image.dataobj)
        image.file_map["image"].fileobj.read(1)  # gzip checks its sum only on reaching the end
    values = values.reshape(*(*values.shape, 1)[:3], -1, order="F")
    return [as_volume(volume) for volume in values.transpose(3, 2, 0, 1)]

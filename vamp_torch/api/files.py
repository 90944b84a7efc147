"""`read`: any file as arrays."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from vamp_torch.devices import free_memory
from vamp_torch.errors import InputError, ScanWarning, require
from vamp_torch.io.arrays.planes import finite_samples
from vamp_torch.io.guards import NotKspaceError, blaming
from vamp_torch.io.outputs import is_output, read_reconstruction
from vamp_torch.io.scan import Planes, Scan
from vamp_torch.pipeline.memory import require_memory
from vamp_torch.pipeline.reading import Reading
from vamp_torch.pipeline.truths import read_images


@dataclass(frozen=True, kw_only=True)
class Contents:
    """A file's k-space or else its images, with planes on the first axis. `reconstruct` takes it whole."""

    kspace: np.ndarray | None = None  # (planes, coils, H, W), or (planes, coils, shots, samples)
    mask: np.ndarray | None = None  # as `kspace`, without the coils
    reference: np.ndarray | None = None  # as `kspace`: the file's calibration lines
    trajectory: np.ndarray | None = None  # (planes, shots, samples, 2), in cycles per field of view
    matrix: tuple[int, int] | None = None  # of a trajectory
    image: np.ndarray | None = None  # (planes, H, W), for a file that holds no k-space
    stack: dict[str, int] = field(default_factory=dict)  # the axes that the planes run over
    spacing: tuple[float, float, float] | None = None  # millimetres between slices, rows and columns
    affine: np.ndarray | None = None  # from (slice, row, column, 1) to LPS millimetres
    _scan: Scan | None = field(default=None, repr=False)

    def _as_scan(self) -> Scan:
        """With the arrays as they are now, and the file's crop and noise records."""
        kspace, mask, scan = self.kspace, self.mask, self._scan
        if kspace is None or mask is None or scan is None:
            raise InputError("The file holds images, not k-space. Give the raw data.")
        if kspace.shape != (scan.layout.count, scan.coils, *scan.grid):
            raise InputError("The k-space has changed its shape. Give it to `reconstruct` as an array.")

        def read(start: int, stop: int) -> Planes:
            sampled = np.broadcast_to(mask, kspace[:, 0].shape)[start:stop] != 0
            others = (
                None if each is None else each[start:stop] for each in (self.reference, self.trajectory)
            )
            return Planes(finite_samples(kspace[start:stop], sampled[:, None]), sampled, *others)

        return replace(scan, read=read)


def read(
    path: str | Path,
    *,
    axes: str | None = None,
    variable: str | None = None,
    mask: str | Path | None = None,
    reference: str | Path | None = None,
    trajectory: str | Path | None = None,
    matrix: int | Sequence[int] | None = None,
    trajectory_units: str | None = None,
    corner_origin: bool = False,
    partial_fourier: bool = False,
) -> Contents:
    """Read a file of k-space or of images, or a DICOM folder. The keywords are `recon`'s flags."""
    for name, value in {"path": path, "mask": mask, "reference": reference, "trajectory": trajectory}.items():
        require(
            isinstance(value, str | Path) or (value is None and name != "path"), name, value, "a file's path"
        )
    path = Path(path)
    if is_output(path):
        image, magnitudes = read_reconstruction(path)
        return _of_images(magnitudes if image is None else image)
    reading = Reading(
        axes=axes,
        variable=variable,
        mask=None if mask is None else Path(mask),
        reference=None if reference is None else Path(reference),
        trajectory=None if trajectory is None else Path(trajectory),
        matrix=matrix,
        trajectory_units=trajectory_units,
        corner_origin=corner_origin,
        partial_fourier=partial_fourier,
    )
    if not path.is_dir():
        with suppress(NotKspaceError), blaming(path):
            return _of_scan(reading.open(path)[0])
    volumes = list(read_images([path], **reading.scan_options()))
    if len({volume.shape[1:] for volume in volumes}) != 1:
        raise InputError(f"{path} holds no images of one size. Give one file or series.")
    return _of_images(np.concatenate(volumes))


def _of_images(image: np.ndarray) -> Contents:
    return Contents(image=image, stack={"slice": len(image)})


def _of_scan(scan: Scan) -> Contents:
    layout = scan.layout
    needed = 2 * 8 * layout.count * scan.coils * scan.grid[0] * scan.grid[1]
    require_memory(needed, free_memory(torch.device("cpu")), "Reading it whole")
    for doubt in scan.doubts:
        warnings.warn(doubt, ScanWarning, 3)
    planes = scan.read(0, layout.count)
    return Contents(
        kspace=planes.kspace,
        mask=planes.mask,
        reference=planes.calibration,
        trajectory=planes.trajectory,
        matrix=scan.matrix,
        stack=dict(zip(layout.stack_axes, layout.stack, strict=True)),
        spacing=layout.spacing,
        affine=layout.affine,
        _scan=replace(scan, doubts=()),
    )

"""A folder like fastMRI's knees: 15 coils of 640 x 368, every fourth line and 8% at the centre."""

import os
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import crop_image, to_image, to_kspace
from vamp_torch.simulation.synthesis import coil_maps, random_phase, white_noise

COILS, SIDE, COLUMNS, CENTRE = 15, 320, 368, 0.08
_NOISE = 0.002  # in each part of each coil, for an image that peaks at 1
_SPACE = "<matrixSize><x>{}</x><y>{}</y><z>1</z></matrixSize>"


def write_folder(folder: Path, files: int, slices: int, *, is_oversampled: bool = True) -> Tensor:
    """Gives the true magnitudes of each file. The files are links to one, so they stay in the page cache."""
    rng, rows = np.random.default_rng(0), SIDE * (1 + is_oversampled)
    mask, truths = line_mask(COLUMNS, 4, pattern="equispaced", centre_fraction=CENTRE), []
    maps = coil_maps(rng, COILS, (SIDE, COLUMNS))
    folder.mkdir(parents=True)
    with h5py.File(first := folder / "0.h5", "w") as file:
        file["mask"] = mask.numpy()
        file["ismrmrd_header"] = (
            f"<ismrmrdHeader><encoding><encodedSpace>{_SPACE.format(rows, COLUMNS)}</encodedSpace>"
            f"<reconSpace>{_SPACE.format(SIDE, SIDE)}</reconSpace></encoding></ismrmrdHeader>"
        )
        kspace = file.create_dataset("kspace", (slices, COILS, rows, COLUMNS), np.complex64)
        noise = _NOISE * white_noise(rng, torch.empty(kspace.shape[1:], dtype=torch.complex64))
        for number, place in enumerate(np.linspace(-0.85, 0.85, slices + 2)[1:-1]):
            image = _head((1 - place**2) ** 0.5)
            views = maps * torch.polar(image, random_phase(rng, image, 1))
            views = functional.pad(views, (0, 0, *2 * [(rows - SIDE) // 2]))
            full = to_kspace(views) + noise.roll(number, -1)
            kspace[number] = (full * mask).numpy()
            truths.append(torch.linalg.vector_norm(crop_image(to_image(full), (SIDE, SIDE)), dim=0))
    for number in range(1, files):
        os.link(first, folder / f"{number}.h5")
    return torch.stack(truths)


def _head(size: float) -> Tensor:
    """The demo's, at this share of the view, so that the slices differ as those of a volume do."""
    side = 2 * round(size * SIDE / 2)
    head = functional.interpolate(head_slice()[None], (side, side), mode="bicubic")[0, 0].clamp(min=0)
    return functional.pad(head / head.max(), (*2 * [(COLUMNS - side) // 2], *2 * [(SIDE - side) // 2]))

"""Seeded scans of images that the denoiser never trained on, over everything that users vary."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from support import Case
from torch import Tensor

from vamp_torch.io.readers import find_files
from vamp_torch.jobs.truths import read_images
from vamp_torch.operators.fft import crop_image
from vamp_torch.simulation.scans import simulate, square_at_resolution

HELD_OUT = (Path(__file__).parents[1] / "train" / "held_out.txt").read_text().split()
PATTERNS = ("variable-density", "random", "equispaced", "points")
COILS = (1, 1, 1, 2, 4, 8, 12, 16)
SMALLEST = 96


def unseen_images(data: Path) -> dict[str, Tensor]:
    paths = [path for path in find_files(data / "train") if any(name in path.as_posix() for name in HELD_OUT)]
    volumes = {path.name.split(".")[0]: torch.tensor(next(read_images([path]))) for path in paths}
    return volumes | {name: Case.read(data, name).truth for name in ("tune_real", "tune_complex")}


def random_scans(data: Path, seeds: range, largest: int) -> Iterator[tuple[str, Case]]:
    """Each scan's description, and the scan with its true magnitudes."""
    sources = unseen_images(data)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        name = list(sources)[seed % len(sources)]
        image = sources[name][rng.integers(len(sources[name]))][None]
        most = min(largest, *image.shape[1:])
        side = int(min(most, rng.integers(SMALLEST, most * 1.25)))
        shape = (side, max(SMALLEST, round(side * rng.uniform(0.75, 1))))
        options = {
            "acceleration": round(2 ** rng.uniform(1, 3), 1),
            "pattern": str(rng.choice(PATTERNS)),
            "along_rows": bool(rng.integers(2)),
            "coils": int(rng.choice(COILS)),
            "snr": int(rng.integers(20, 51)),
            "phase": "keep" if rng.integers(2) else "random",
        }
        if side == image.shape[2] < image.shape[1] <= largest:  # a tall slice at full resolution stays whole
            shape = (image.shape[1], image.shape[2])
        else:
            image = crop_image(square_at_resolution(image, side), shape)
        scan = simulate(image, seed=seed, **options)
        description = (
            "{name}, {0} x {1}, {pattern}, R {acceleration}, {coils} coils, {snr} dB, phase {phase}"
        ).format(*shape, name=name, **options)
        yield (
            description,
            Case(scan.kspace.view(1, -1, *shape), scan.mask.expand(1, *shape), scan.image.abs()),
        )

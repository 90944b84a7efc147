"""How often the error map is over 3 dB too low with no flag, on seeded random scans of real anatomy."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import torch
from numpy.random import Generator
from support import Case, header, parser_with_data, row
from torch import Tensor

import vamp_torch
from vamp_torch.operators.fft import centre_crop, radius, to_image, to_kspace
from vamp_torch.simulation.sampling import random_mask
from vamp_torch.simulation.synthesis import coil_maps, white_noise

SIDE, FILTERED_SHARE = 160, 0.25


def full_scans(rng: Generator, data: Path) -> Iterator[tuple[str, Tensor]]:
    """Endless (coils, H, W) k-space: real coils, one coil and simulated coils in turn."""
    real = []
    for path in sorted((data / "scans").glob("*.h5")):
        with h5py.File(path) as file:
            kspace = torch.from_numpy(file["kspace"][0])
            real.append(centre_crop(kspace, tuple(min(size, SIDE) for size in kspace.shape[1:])))
    images = torch.cat([Case.read(data, name).truth + 0j for name in ("knee_real", "head_complex")])
    while True:
        yield "Real coils", real[rng.integers(len(real))]
        yield "One coil", to_kspace(images[rng.integers(len(images))][None])
        maps = coil_maps(rng, int(rng.choice([4, 8])), images.shape[1:])
        yield "Simulated coils", to_kspace(maps * images[rng.integers(len(images))])


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--scans", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--preset", default="quality")
    run = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, solve = np.random.default_rng(run.seed), vamp_torch.Reconstructor(preset=run.preset, error_map=True)
    outcomes: dict[str, list[tuple[float, bool]]] = {}
    for kind, kspace in itertools.islice(full_scans(rng, run.data), run.scans):
        deviation = kspace.abs().square().mean().sqrt() * 10 ** (-rng.uniform(8, 50) / 20)
        full, shape = kspace + deviation * white_noise(rng, kspace), kspace.shape[1:]
        if rng.random() < FILTERED_SHARE:
            full = full * (0.02 + 0.98 * torch.sigmoid((rng.uniform(0.85, 1.1) - radius(shape)) / 0.015))
        try:
            result = solve(full * random_mask(rng, shape, several_coils=len(full) > 1), axes="chw")
        except vamp_torch.InputError:  # no centre to take maps from
            continue
        true = (result.reconstruction - to_image(full).norm(dim=0)).norm()
        outcomes.setdefault(kind, []).append(
            (float(20 * (result.error.norm() / true).log10()), bool(result.flags))
        )
    header(
        "Scans",
        "Solved",
        "Flagged",
        "Predicted less true: median, dB",
        "Least with no flag",
        "Over 3 dB too low with no flag",
    )
    for kind, found in outcomes.items():
        silent = [excess for excess, is_flagged in found if not is_flagged]
        figures = (f"{np.median(silent):.1f}", f"{min(silent):.1f}", sum(each < -3 for each in silent))
        row(kind, len(found), len(found) - len(silent), *figures)


if __name__ == "__main__":
    main()

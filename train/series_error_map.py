"""Fit the error network for series to the shipped network and presets, starting from that of single planes.

python train/series_error_map.py DATA OUTPUT

Held-out subjects give a third of the series, and all that calibrate.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from error_map import PRESETS, Example, calibrate, fit, gathered, solved_example
from numpy.random import Generator
from series import COLLECTIONS, random_masks, random_trajectories, read_series, read_slices
from series_patches import SeriesPatches
from torch import Tensor
from torch.utils.data import Dataset

from vamp_torch.calibration.coils import coil_power
from vamp_torch.cli.allocator import keep_freed_memory
from vamp_torch.denoisers.error_network import ErrorNetwork
from vamp_torch.denoisers.loading import shipped_path
from vamp_torch.engine.error_map import method_of
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import radius, to_image, to_kspace
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.settings import Settings
from vamp_torch.simulation.synthesis import coil_maps, irregular_coil_maps, smooth_field, white_noise

SHAPES, FRAMES, KEPT_FRAMES = ((64, 112), (80, 80), (96, 72)), (2, 4, 6, 8, 12, 12, 16, 20), 4


def random_scan(rng: Generator, series: Tensor) -> tuple[Scan, Tensor]:
    """A scan, and the magnitudes that a fully sampled one with the same noise gives."""
    frames, shape = len(series), (series.shape[1], series.shape[2])
    if rng.random() < 0.5:  # patches are full of tissue, and scans have air around theirs
        series = series * (radius(shape) + 0.1 * smooth_field(rng, shape, 40) < rng.uniform(0.7, 1.2))
    coils, draw = int(rng.choice([1, 1, 4, 4, 4, 6, 8])), (coil_maps, irregular_coil_maps)[rng.integers(2)]
    views = series[:, None] * (draw(rng, coils, shape) if coils > 1 else 1)
    deviation = views.abs().square().mean().sqrt() * 10 ** (-rng.triangular(8, 26, 46) / 20)
    full = to_kspace(views) + deviation * white_noise(rng, views)
    truth = coil_power(to_image(full)).sqrt()
    if rng.random() > 0.15:
        masks = random_masks(rng, frames, shape, several_coils=coils > 1).expand(frames, *shape)
        return Scan.of_reader(trusted_reader(full, masks, is_series=True)), truth
    points = random_trajectories(rng, frames, shape)
    samples = NonCartesian(points, shape).transform(views)
    samples = samples + deviation * white_noise(rng, samples)
    return Scan.of_reader(trusted_reader(samples, None, points, shape, is_series=True)), truth


class Examples(Dataset[Example | None]):
    def __init__(self, data: Path, cache: Path, *, held_out: bool) -> None:
        slices, series = read_slices(data, cache, held_out=held_out), read_series(data, held_out=held_out)
        self.patches, self.seed = SeriesPatches(slices, series, list(COLLECTIONS.values()), 0), int(held_out)

    def __getitem__(self, index: int) -> Example | None:
        rng = np.random.default_rng([self.seed, index])
        series = self.patches.draw(rng, int(rng.choice(FRAMES)), SHAPES[rng.integers(len(SHAPES))])
        example = solved_example(
            *random_scan(rng, series), Settings(preset=PRESETS[rng.integers(len(PRESETS))])
        )
        kept = rng.permutation(len(series))[:KEPT_FRAMES].tolist()
        return example and (example[0][kept], example[1][kept])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--scans", type=int, default=210)
    parser.add_argument("--steps", type=int, default=800)
    run = parser.parse_args()
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as scratch:
        unseen = gathered(Examples(run.data, Path(scratch, "unseen"), held_out=True), run.scans // 3)
        seen = gathered(Examples(run.data, Path(scratch, "seen"), held_out=False), 2 * run.scans // 3)
    network = ErrorNetwork(
        len(seen[0][0]), [method_of(Settings(preset=each), is_series=True) for each in PRESETS]
    )
    weights = ErrorNetwork.load(shipped_path("error")).state_dict()
    added = network.head.in_channels - weights["head.weight"].shape[1]
    weights["head.weight"] = torch.nn.functional.pad(weights["head.weight"], (0, 0, 0, 0, 0, added))
    network.load_state_dict(weights)
    split = len(unseen) // 2
    fit(network, unseen[split:] + seen, run.steps)
    calibrate(network, unseen[:split])
    network.save(run.output)


if __name__ == "__main__":
    main()

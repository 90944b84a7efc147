"""Fit the error network to the shipped denoiser and presets, on simulated scans.

python train/error_map.py FOLDER_OF_TRAINING_IMAGES OUTPUT

The held-out subjects give two fifths of the scans, and all that calibrate. They are too few to fit to
alone, and the denoiser does hardly better on the others. No scan is given a wrong noise level:
fits that included such scans overestimated real multi-coil ones by up to 6.5 dB.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from vamp_torch.batch import times
from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.denoisers.error_network import ErrorNetwork
from vamp_torch.devices import choose_dtype
from vamp_torch.engine.error_map import (
    FEATURE_FLOOR,
    SECOND_SOLVE,
    find_features,
    in_networks_units,
    method_of,
)
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.io.paths import is_excluded
from vamp_torch.io.readers import find_files
from vamp_torch.jobs.truths import read_images
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import radius, to_image, to_kspace
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.settings import Settings
from vamp_torch.simulation.sampling import random_mask, random_trajectory
from vamp_torch.simulation.synthesis import irregular_coil_maps, smooth_field, white_noise
from vamp_torch.training.muon import Muon
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SliceStore

HELD_OUT = [f"*{name}*" for name in Path(__file__).with_name("held_out.txt").read_text().split()]
PRESETS = ("quality", "fast")
SHAPES = ((128, 128), (96, 160), (112, 112), (80, 208))
BATCH, CROP = 12, 64
FLOOR = 1e-3  # of squared errors, in the network's units
# A solver without a denoiser solves the mirrored problem alike, which leaves those features at their floor.
ALIKE_SHARE, ALIKE = 0.08, np.log(FEATURE_FLOOR)

Example = tuple[Tensor, Tensor]  # features, and the squared errors that they should predict


def random_scan(rng: Generator, image: Tensor) -> tuple[Scan, Tensor]:
    """A scan, and the magnitudes that a fully sampled one with the same noise gives."""
    shape = (image.shape[0], image.shape[1])
    if rng.random() < 0.6:  # patches are full of tissue, and scans have air around theirs
        image = image * (radius(shape) + 0.1 * smooth_field(rng, shape, 40) < rng.uniform(0.6, 1.1))
    coils = 1 if not image.is_complex() or rng.random() < 0.35 else int(rng.choice([2, 4, 4, 6, 8, 8, 12]))
    views = irregular_coil_maps(rng, coils, shape) * image if coils > 1 else image[None] + 0j
    deviation = views.abs().square().mean().sqrt() * 10 ** (
        -rng.triangular(2, 22 if coils > 1 else 36, 48) / 20
    )
    colour = torch.eye(coils) + rng.uniform(0, 0.5) / coils**0.5 * white_noise(
        rng, torch.zeros(coils, coils) + 0j
    )

    def noisy(samples: Tensor) -> Tensor:
        return samples + deviation * mix_coils(colour, white_noise(rng, samples))

    full = noisy(to_kspace(views)[None])
    truth = coil_power(to_image(full)).sqrt() if image.is_complex() else to_image(full)[:, 0].real.abs()
    if not image.is_complex() or rng.random() > 0.15:
        return Scan.of_reader(trusted_reader(full, random_mask(rng, shape, several_coils=coils > 1))), truth
    points = random_trajectory(rng, shape)[None]
    samples = noisy(NonCartesian(points, shape).transform(views[None]))
    return Scan.of_reader(trusted_reader(samples, None, points, shape)), truth


def solved_example(scan: Scan, truth: Tensor, settings: Settings) -> Example | None:
    """Of each plane. The engine itself hands over its features, in place of running the network."""
    seen = []

    def record(encoding, problem, solution, image, second):  # noqa: ANN001, ANN202
        if encoding.frames == len(truth):
            features = find_features(encoding, problem, solution, image, second).unbind(1)
            # The way to the user's frame only moves pixels and scales them.
            seen.extend(
                times(1 / encoding.unit, encoding.placement(each + 1e3 + 0j).abs()) - 1e3 for each in features
            )
        return image.abs()

    engine = Engine(settings)
    engine.predict_error = record
    try:
        images = solve_scan(engine, scan)[0]
    except InputError:  # no centre to take maps from
        return None
    if images.diverged.any() or not truth.any() or not seen:
        return None
    magnitudes = images.arrays["reconstruction"]
    return torch.stack(seen, 1).half(), in_networks_units(magnitudes - truth, magnitudes)


class Examples(Dataset[Example | None]):
    def __init__(self, slices: SliceStore, denoiser: str | None, seed: int) -> None:
        self.patches, self.denoiser = PatchBatches(slices, SHAPES, 0.12, 1, seed), denoiser

    def __getitem__(self, index: int) -> Example | None:
        (image,), seed = self.patches[index]
        scan, truth = random_scan(rng := np.random.default_rng(seed), image)
        preset = PRESETS[rng.integers(len(PRESETS))]
        return solved_example(
            scan, truth, Settings(preset=preset, real=not image.is_complex(), denoiser=self.denoiser)
        )


def gathered(dataset: Dataset[Example | None], count: int) -> list[Example]:
    """One for each plane. They are copies, because each tensor from a worker holds a file open."""
    loader = DataLoader(dataset, None, sampler=range(count), num_workers=torch.get_num_threads())
    return [
        (features.clone(), squares.clone())
        for each in loader
        if each
        for features, squares in zip(*each, strict=True)
    ]


def examples(files: list[Path], count: int, denoiser: str | None, seed: int) -> list[Example]:
    with tempfile.TemporaryDirectory() as scratch:
        slices = SliceStore(Path(scratch, "slices"))
        for volume in read_images(files):
            slices.add(volume)
        return gathered(Examples(slices, denoiser, seed), count)


def crops(rng: Generator, pool: list[Example]) -> tuple[Tensor, Tensor]:
    chosen = []
    for index in rng.integers(len(pool), size=BATCH):
        both = torch.cat([pool[index][0], pool[index][1][None]])
        top, left = (rng.integers(size - CROP + 1) for size in both.shape[1:])
        both = both[:, top : top + CROP, left : left + CROP].rot90(int(rng.integers(4)), (1, 2))
        if rng.random() < ALIKE_SHARE:
            both[SECOND_SOLVE] = ALIKE
        chosen.append(both.flip(1) if rng.random() < 0.5 else both)
    return (stacked := torch.stack(chosen))[:, :-1], stacked[:, -1]


def fit(network: ErrorNetwork, pool: list[Example], steps: int) -> None:
    """By Gaussian likelihood, whose best variance is the mean squared error."""
    rng, optimiser = np.random.default_rng(0), Muon(network.parameters(), lr=0, weight_decay=0.1)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 3e-3 * min((step + 1) / 50, 1 - step / steps)
        features, squares = crops(rng, pool)
        with torch.autocast("cpu", enabled=choose_dtype("auto", features.device) != torch.float32):
            variances = network(features).clamp(-12, 10).exp() + FLOOR
        # A softened tail keeps one wild crop from deciding a step.
        ratios = (squares + FLOOR) / variances
        optimiser.zero_grad()
        (variances.log() + 100 * (ratios / 100).asinh()).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()


@torch.no_grad()
def calibrate(network: ErrorNetwork, pool: list[Example]) -> None:
    """Too low a prediction misleads most, so two scans in three get at least their true error."""
    misses = torch.stack(
        [(squares.sum() / network(features[None].float()).exp().sum()).log() for features, squares in pool]
    )
    shift = misses.quantile(2 / 3)
    network.tail.bias += shift
    median = (misses - shift).abs().median() * 4.343
    print(f"median miss on {len(pool)} other scans: {median:.2f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--scans", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--denoiser", help="the default is the shipped one")
    arguments = parser.parse_args()
    files, count = find_files(arguments.folder), 2 * arguments.scans // 5
    held_out = [file for file in files if is_excluded(file, HELD_OUT)]
    others = [file for file in files if file not in held_out]
    unseen = examples(held_out, count, arguments.denoiser, seed=0)
    seen = examples(others, arguments.scans - count, arguments.denoiser, seed=1)
    methods = [method_of(Settings(denoiser=arguments.denoiser, preset=preset)) for preset in PRESETS]
    torch.manual_seed(0)
    network, split = ErrorNetwork(len(seen[0][0]), methods), len(unseen) // 4
    fit(network, unseen[split:] + seen, arguments.steps)
    calibrate(network, unseen[:split])
    network.save(arguments.output)

"""The error map's features and the true errors, from simulated scans that the engine has solved.

No scan is given a wrong noise level. Fitted to such scans, a network far overestimates real multi-coil ones.
"""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from vamp_torch.batch import times
from vamp_torch.calibration.coils import coil_power, mix_coils
from vamp_torch.engine.error_map import find_features, in_networks_units
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.operators import NonCartesian
from vamp_torch.operators.fft import radius, to_image, to_kspace
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.settings import Settings
from vamp_torch.simulation.imperfections import imperfect_coil_views
from vamp_torch.simulation.sampling import random_mask, random_trajectory
from vamp_torch.simulation.synthesis import coil_maps, irregular_coil_maps, smooth_field, white_noise
from vamp_torch.solvers import Problem
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.random_series import random_masks, random_trajectories
from vamp_torch.training.series_patches import SeriesPatches
from vamp_torch.training.slices import SliceStore

PRESETS = ("quality", "fast")
_SHAPES, _REAL_SHARE = ((128, 128), (96, 160), (112, 112), (80, 208)), 0.12
_SERIES_SHAPES, _FRAMES, _KEPT_FRAMES = ((64, 112), (80, 80), (96, 72)), (2, 4, 6, 8, 12, 12, 16, 20), 4
_COILS = (2, 4, 4, 4, 6, 8, 8, 8, 12, 16, 32)

Example = tuple[Tensor, Tensor]  # features, and the squared errors that they should predict


class SolvedScans(Dataset[Example | None]):
    """Of single planes or, given real `series`, of a few frames of each series."""

    def __init__(
        self, slices: SliceStore, series: SliceStore | None, denoiser: str | None, seed: int
    ) -> None:
        self.denoiser, self.seed = denoiser, seed
        self.planes = PatchBatches(slices, _SHAPES, _REAL_SHARE, 1, seed)
        self.series = None if series is None else SeriesPatches(slices, series, seed)

    def __getitem__(self, index: int) -> Example | None:
        rng = np.random.default_rng([self.seed, index, 1])
        if self.series is None:
            images = self.planes[index][0]
            scan, truth = _random_scan(rng, images[0])
        else:
            images = self.series.draw(
                rng, int(rng.choice(_FRAMES)), _SERIES_SHAPES[rng.integers(len(_SERIES_SHAPES))]
            )
            scan, truth = _random_series(rng, images)
        preset, kept = str(rng.choice(PRESETS)), rng.permutation(len(images))[:_KEPT_FRAMES].tolist()
        settings = Settings(preset=preset, real=not images.is_complex(), denoiser=self.denoiser, device="cpu")
        example = _solved(scan, truth, settings)
        return example and (example[0][kept], example[1][kept])

    def gathered(self, count: int) -> list[Example]:
        """One for each plane. They are copies, because each tensor from a worker holds a file open."""
        loader = DataLoader(self, None, sampler=range(count), num_workers=torch.get_num_threads())
        return [
            (features.clone(), squares.clone())
            for each in loader
            if each
            for features, squares in zip(*each, strict=True)
        ]


def _random_scan(rng: Generator, image: Tensor) -> tuple[Scan, Tensor]:
    """A scan, and the magnitudes that a fully sampled one with the same noise gives."""
    shape = (image.shape[0], image.shape[1])
    if rng.random() < 0.6:  # patches are full of tissue, and scans have air around theirs
        image = image * (radius(shape) + 0.1 * smooth_field(rng, shape, 40) < rng.uniform(0.6, 1.1))
    if rng.random() < 0.45:  # finer texture than resampled images have. The coils all see it, unlike noise
        grain = image.abs() ** rng.uniform(0, 1) * white_noise(rng, image)
        strength = 10 ** (-rng.uniform(16, 36) / 20) * image.norm()
        image = image + strength * grain / grain.norm().clamp(min=1e-9)
    coils = 1 if not image.is_complex() or rng.random() < 0.3 else int(rng.choice(_COILS))
    views = imperfect_coil_views(rng, image, coils) if coils > 1 else image[None] + 0j
    shape = (views.shape[1], views.shape[2])
    deviation = views.abs().square().mean().sqrt() * 10 ** (
        -rng.triangular(2, 22 if coils > 1 else 36, 48) / 20
    )
    colour = _noise_colour(rng, views)

    def noisy(samples: Tensor) -> Tensor:
        return samples + deviation * mix_coils(colour, white_noise(rng, samples))

    full, is_cartesian = noisy(to_kspace(views)[None]), not image.is_complex() or rng.random() > 0.15
    full = _filtered(rng, full) if is_cartesian else full
    truth = coil_power(to_image(full)).sqrt() if image.is_complex() else to_image(full)[:, 0].real.abs()
    if is_cartesian:
        return Scan.of_reader(trusted_reader(full, random_mask(rng, shape, several_coils=coils > 1))), truth
    points = random_trajectory(rng, shape)[None]
    samples = noisy(NonCartesian(points, shape).transform(views[None]))
    return Scan.of_reader(trusted_reader(samples, None, points, shape)), truth


def _noise_colour(rng: Generator, views: Tensor) -> Tensor:
    """Coils that see the same tissue share its noise, and they are coupled to each other."""
    overlap, identity = views.flatten(1) @ views.flatten(1).mH, torch.eye(len(views))
    overlap = len(views) * overlap / overlap.trace().real.clamp(min=1e-9)
    colour = torch.linalg.cholesky(identity + rng.uniform(0, 1.5) ** 2 * overlap)
    colour = colour @ (identity + rng.uniform(0, 0.5) / len(views) ** 0.5 * white_noise(rng, overlap))
    return colour * len(views) ** 0.5 / colour.norm()


def _filtered(rng: Generator, kspace: Tensor) -> Tensor:
    """A scanner's filters dim the noise too."""
    height, width = kspace.shape[2:]
    if rng.random() < 0.25:  # at two edges of the view
        distances = radius((height, 1) if rng.random() < 0.5 else (1, width))
        kspace = to_kspace(to_image(kspace) * (1 - rng.uniform(0.3, 0.9) * distances ** rng.uniform(6, 24)))
    if rng.random() < 0.12:  # in the corners of k-space
        kspace = kspace * ((rng.uniform(0.85, 1.2) - radius((height, width))) / 0.1).clamp(0.02, 1)
    return kspace


def _solved(scan: Scan, truth: Tensor, settings: Settings) -> Example | None:
    """Of each plane. The engine itself hands over its features, in place of running the network."""
    seen: list[Tensor] = []

    def record(
        encoding: Encoding, problem: Problem, solution: Tensor, image: Tensor, second: Tensor
    ) -> Tensor:
        if encoding.frames == len(truth):
            features = find_features(encoding, problem, solution, image, second).unbind(1)
            # The way to the user's frame only moves pixels and scales them.
            seen.extend(
                times(1 / encoding.unit, encoding.placement(each + 1e3 + 0j).abs()) - 1e3 for each in features
            )
        return image.abs()

    engine: Any = Engine(settings)
    engine.predict_error = record
    try:
        images = solve_scan(engine, scan)[0]
    except InputError:  # no centre to take maps from
        return None
    if images.diverged.any() or not truth.any() or not seen:
        return None
    magnitudes = images.arrays["reconstruction"]
    return torch.stack(seen, 1).half(), in_networks_units(magnitudes - truth, magnitudes)


def _random_series(rng: Generator, series: Tensor) -> tuple[Scan, Tensor]:
    """As `_random_scan`, for frames."""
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

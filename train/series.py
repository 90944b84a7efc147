"""Made denoisers/series-unet.safetensors: the shipped U-Net is given frames, and learns inside the solver.

python train/series.py DATA OUTPUT --steps N [--start-from CHECKPOINT]

DATA holds train/ and train-series/. The same command resumes from OUTPUT.run, where a checkpoint of every
hundredth step is kept. The shipped weights come from three runs, each starting from the one before:

1. 3,300 steps. The last 700 ran a second time, from a copy of that folder and with `--seed 1`, and
   `train/average.py` averaged the two results.
2. The first 600 of `--steps 2600 --learning-rate 4e-4 --seed 2`.
3. `--steps 1900 --learning-rate 4e-4 --seed 3`.
"""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import Any

import h5py
import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from numpy.random import Generator
from series_patches import SeriesPatches
from torch import Tensor
from torch.utils.data import DataLoader

from vamp_torch.cli.allocator import keep_freed_memory
from vamp_torch.denoisers.checkpoint import save_network
from vamp_torch.denoisers.loading import find_network
from vamp_torch.denoisers.series import SeriesUNet
from vamp_torch.devices import choose_dtype
from vamp_torch.io.paths import is_excluded
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.operators import MultiCoil, NonCartesian, Operator, Series, SingleCoil, line_mask
from vamp_torch.operators.fft import radius
from vamp_torch.simulation.sampling import random_mask
from vamp_torch.simulation.synthesis import (
    add_noise,
    add_weighted_noise,
    coil_maps,
    irregular_coil_maps,
    log_uniform,
)
from vamp_torch.simulation.trajectories import radial, spiral
from vamp_torch.solvers import Problem
from vamp_torch.training.base import UnguardedSolver
from vamp_torch.training.on_iterates import IterateTraining, Solve
from vamp_torch.training.random_problems import as_estimated
from vamp_torch.training.slices import SliceStore
from vamp_torch.training.sources import list_files, read_sources

HELD_OUT_SERIES = ("cine_scd0301", "perfusion_breast", "echoes_rat4month")
COLLECTIONS = {"cine": 0.62, "perfusion": 0.18, "echoes": 0.2}


def read_series(data: Path, *, held_out: bool) -> list[list[Tensor]]:
    def read(path: Path) -> Tensor:
        with h5py.File(path) as file:
            images = file["image"][()]
        return torch.from_numpy(images.astype(np.complex64 if np.iscomplexobj(images) else np.float32))

    files = [
        file
        for file in sorted(data.glob("train-series/*.h5"))
        if file.name.startswith(HELD_OUT_SERIES) == held_out
    ]
    return [[read(file) for file in files if file.name.startswith(name)] for name in COLLECTIONS]


def read_slices(data: Path, cache: Path, *, held_out: bool) -> SliceStore:
    subjects = [f"*{subject}*" for subject in Path(__file__).with_name("held_out.txt").read_text().split()]
    listing = list_files([data / "train"], [])
    listing.files = [file for file in listing.files if is_excluded(file, subjects) == held_out]
    return read_sources(listing, InputOptions(), cache, print, prefers_kspace=False).slices


def random_masks(rng: Generator, frames: int, shape: tuple[int, int], *, several_coils: bool) -> Tensor:
    """(frames, H, W), or with one entry along lines, which lie across the longer side."""
    if shape[0] > shape[1]:
        return random_masks(rng, frames, (shape[1], shape[0]), several_coils=several_coils).mT
    kind, lines = rng.random(), torch.arange(shape[1]) - shape[1] // 2
    acceleration = rng.uniform(2.5, min(12, 3 + 1.8 * frames**0.5) * (1 if several_coils else 0.75))
    if kind < 0.3:
        mask = random_mask(rng, shape, several_coils=several_coils).expand(frames, -1, -1)
        return mask[:, :1] if (mask == mask[:, :1]).all() else mask
    if kind < (0.55 if several_coils else 0.35):  # frames take lines in turn
        step = int(np.clip(round(0.8 * acceleration), 2, min(8, max(2, frames))))
        stride = rng.choice([each for each in range(1, step) if np.gcd(each, step) == 1])
        masks = (lines + int(rng.integers(8)) + stride * torch.arange(frames)[:, None]) % step == 0
        return (masks | (lines.abs() < (rng.random() < 0.4) * rng.uniform(1, 8)))[:, None]
    if kind > 0.93:
        chance = (1 - radius(shape) / 1.5) ** rng.uniform(0, 5)
        chance = chance / chance.mean() / (1.3 * acceleration) + (radius(shape) < 0.08)
        return torch.from_numpy(rng.uniform(size=(frames, *shape))) < chance
    how = {"centre_fraction": rng.uniform(0.1, 0.45) / acceleration, "decay": rng.uniform(0, 4)}
    masks = [line_mask(shape[1], acceleration, seed=int(rng.integers(2**31)), **how) for _ in range(frames)]
    return torch.stack(masks)[:, None]


def random_trajectories(rng: Generator, frames: int, shape: tuple[int, int]) -> Tensor:
    if rng.random() < 0.8:
        spokes = max(3, round(max(shape) / rng.uniform(3, 4 + frames)))
        return radial(shape, frames * spokes, turn=rng.uniform(0, 7)).unflatten(0, (frames, spokes))
    how = int(rng.integers(2, 7)), rng.uniform(2, 6)
    return torch.stack([spiral(shape, *how, turn=2.4 * frame) for frame in range(frames)])


def random_series_problem(rng: Generator, truth: Tensor) -> Problem:
    frames, shape = truth.shape[1], (truth.shape[2], truth.shape[3])
    maps, snr, cg_steps = None, rng.triangular(15, 36, 48), int(rng.integers(3, 5))
    if rng.random() < 0.7:
        draw = coil_maps if max(shape) < 2 * min(shape) and rng.random() < 0.4 else irregular_coil_maps
        maps, snr = draw(rng, int(rng.integers(3, 7)), shape)[None], rng.triangular(10, 30, 46)
    estimated = None if maps is None else as_estimated(rng, maps)
    model: Operator
    if shape[0] == shape[1] and rng.random() < 0.7:
        scanner = NonCartesian(random_trajectories(rng, frames, shape), shape, maps, cg_steps=3)
        model, clean = scanner.with_density_weights().with_maps(estimated), scanner(truth[0])
        kspace, variance = add_weighted_noise(
            rng, clean.reshape(1, -1, *clean.shape[-2:]), model.weights[:1], snr
        )
        kspace = kspace.view(1, *clean.shape)
    else:
        masks = random_masks(rng, frames, shape, several_coils=maps is not None).clone()
        if frames > 4 and rng.random() < 0.04:  # a frame that broke off
            masks[rng.integers(frames)] &= torch.from_numpy(
                rng.uniform(size=masks.shape[1:]) < rng.choice([0, 0.3])
            )
        scanner = Series(SingleCoil(masks) if maps is None else MultiCoil(masks, maps), frames)
        model = SingleCoil(masks) if estimated is None else MultiCoil(masks, estimated, cg_steps=cg_steps)
        clean = scanner(truth)
        kspace, variance = add_noise(rng, clean, scanner.measured(clean), snr)
    model.lanczos_steps = 4
    problem = Problem(kspace, Series(model, frames))
    # The solver's noise level lies somewhere between the truth and its first estimate.
    problem.gamma_w = problem.gamma_w * (problem.noise_variance / variance) ** max(0, rng.uniform(-1, 1))
    # A patch is often dimmer than the brightest spot of its slice, which sets the scale in use.
    problem.scale = problem.scale * log_uniform(rng, 0.9, 1.5)
    return problem


class SeriesTraining(IterateTraining):
    WINDOW = 5

    def _start_solve(self, rng: Generator, truth: Tensor) -> Solve:
        with torch.autocast(self.device.type, enabled=False):
            problem = random_series_problem(rng, truth)
        iterations = round(log_uniform(rng, 4.5, 15.4))
        solver = UnguardedSolver(
            self._network_in_use(),
            iterations=iterations,
            switch=iterations - (1 if iterations < 9 else int(rng.integers(1, 4))),
            relaxation=rng.uniform(0.85, 1),
            first_sigma=log_uniform(rng, 30, 70) / 255,
            sigma=log_uniform(rng, 7, 14) / 255,
            least_sigma=log_uniform(rng, 5, 8) / 255,
            probe_interval=iterations,
            final_fit=True,
        )
        return Solve(truth, problem, solver, solver.start(problem))

    def on_train_batch_end(self, *_: Any) -> None:
        if not all(weights.isfinite().all() for weights in self.parameters()):
            raise FloatingPointError(f"Training diverged at step {self.global_step}.")
        if self.global_step % 100 == 0:
            save_network(
                self.network, Path(self.trainer.default_root_dir, f"{self.global_step:06}.safetensors")
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--start-from", default="unet")
    parser.add_argument("--learning-rate", type=float, default=6e-4)
    parser.add_argument("--seed", type=int, default=0)
    run = parser.parse_args()
    keep_freed_memory()
    network = SeriesUNet()
    network.load_state_dict(find_network(run.start_from).state_dict(), strict=False)
    module = SeriesTraining(network, steps=run.steps, learning_rate=run.learning_rate)
    folder = Path(f"{run.output}.run")
    state = folder / "state.ckpt"
    done = torch.load(state, weights_only=True)["global_step"] if state.exists() else 0
    with tempfile.TemporaryDirectory() as scratch:
        series = read_series(run.data, held_out=False)
        patches = SeriesPatches(
            read_slices(run.data, Path(scratch, "slices"), held_out=False),
            series,
            list(COLLECTIONS.values()),
            run.seed,
        )
        trainer = lightning.Trainer(
            accelerator="cpu",
            precision="bf16-mixed"
            if choose_dtype("auto", torch.device("cpu")) == torch.bfloat16
            else "32-true",
            max_steps=run.steps,
            gradient_clip_val=1.0,
            default_root_dir=folder,
            callbacks=[
                ModelCheckpoint(folder, "state", every_n_train_steps=50, enable_version_counter=False)
            ],
            logger=CSVLogger(folder, name="log", flush_logs_every_n_steps=10),
            log_every_n_steps=1,
            enable_progress_bar=False,
        )
        loader = DataLoader(patches, batch_size=None, sampler=itertools.count(done))
        trainer.fit(module, loader, ckpt_path=state if done else None, weights_only=True)
    save_network(network, run.output)


if __name__ == "__main__":
    main()

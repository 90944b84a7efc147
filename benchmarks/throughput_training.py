"""The training rows of `throughput`: patches per second, and the share of a step spent waiting for data."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import gpu_workloads as workloads
import lightning
import torch
from support import header, row

from vamp_torch import load_denoiser
from vamp_torch.devices import choose_dtype
from vamp_torch.training import DenoiserDataModule, IterateTraining, NoiseTraining, ScanTraining

TRAININGS = {"noise": NoiseTraining, "iterates": IterateTraining, "scans": ScanTraining}
_SECONDS = 8


class _Clock(lightning.Callback):
    """It starts once every shape of patch has probably been seen, and every slice calibrated."""

    def __init__(self, warm_up: int) -> None:
        self.warm_up, self.steps, self.waited, self.start, self.last = warm_up, 0, 0.0, 0.0, 0.0

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.waited += (time.perf_counter() - self.last) * (trainer.global_step >= self.warm_up)

    def on_train_batch_end(self, trainer: lightning.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        is_last = trainer.global_step > self.warm_up and time.perf_counter() > self.start + _SECONDS
        if is_last or trainer.global_step == self.warm_up:
            assert outputs["loss"].isfinite(), "The loss is not finite"  # this also waits for the device
        self.last, self.steps, trainer.should_stop = time.perf_counter(), trainer.global_step, is_last
        if trainer.global_step == self.warm_up:
            self.start = self.last


def training_rows(device: torch.device) -> None:
    is_gpu, is_bf16 = device.type == "cuda", choose_dtype("auto", device) == torch.bfloat16
    header("Training on", "Network", "Batch", "Workers", "Patches or slices/s", "Waiting for data")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        size = (320, 368) if is_gpu else (160, 184)
        workloads.simulated(size, 2, coils=15, acceleration=1).save(path := Path(folder, "scan.h5"))
        for kind, training in TRAININGS.items():
            name = "dncnn" if kind == "noise" else "unet"
            module, clock = training(load_denoiser(name)), _Clock(30 if is_gpu else 4)
            module.tests_last_weights = False
            trainer = lightning.Trainer(
                accelerator=device.type,
                devices=[device.index] if device.index else 1,
                precision="bf16-mixed" if is_bf16 else "32-true",
                max_steps=10**6,
                gradient_clip_val=1.0,
                callbacks=clock,
                **workloads.QUIET,
            )
            trainer.fit(module, DenoiserDataModule(path, workers=None if is_gpu else 1))
            batch, taken = module.batch_size_on(device), clock.last - clock.start
            rate, workers = (
                batch * (clock.steps - clock.warm_up) / taken,
                trainer.train_dataloader.num_workers,
            )
            what = f"{kind}, 15 coils of {size[0]} x {size[1]}" if kind == "scans" else kind
            row(what, f"`{name}`", batch, workers, f"{rate:.3g}", f"{clock.waited / taken:.1%}")

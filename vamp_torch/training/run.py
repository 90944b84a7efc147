"""A whole training run: its data, Lightning's trainer, saving and resuming."""

import hashlib
import itertools
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from vamp_torch.atomic import atomic_path, check_target
from vamp_torch.denoisers.checkpoint import save_network
from vamp_torch.devices import choose_device, choose_dtype
from vamp_torch.errors import InputError
from vamp_torch.io.images import find_images, read_images
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SliceStore

RESUME_VERSION = 1

_LIGHTNING_PRECISION: dict[torch.dtype, Any] = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


def train(
    module: DenoiserTraining,
    inputs: Sequence[Path],
    output: Path,
    *,
    batch_size: int | None = None,
    save_every: int = 200,
    workers: int = 0,
    device: str = "auto",
    precision: str = "auto",
    seed: int = 0,
) -> None:
    """Train on the images in `inputs` and write the checkpoint `output`, every `save_every` steps.

    The folder `<output>.run` holds the loss log and the state from which the same call resumes.
    """
    chosen, folder = choose_device(device), output.with_name(f"{output.name}.run")
    images = [path for source in inputs for path in find_images(source)]
    check_target(output)
    saver = _Saver(module, images, output, folder / "state.ckpt", save_every)
    done = saver.steps_done()
    if output.exists() and not done:
        raise InputError(f"{output} exists, with no run to resume. Choose another output, or delete it.")
    if done >= module.steps:
        warnings.warn(f"This run has already taken {done} steps. Raise --steps to go on.", stacklevel=2)
    ranks, nodes = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), int(os.environ.get("GROUP_WORLD_SIZE", 1))
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        # Lightning's advice on workers and endless loaders does not apply: batches depend only on the step.
        warnings.filterwarnings("ignore", module="lightning")
        slices = SliceStore(read_images(images), Path(scratch) / "slices")
        patches = PatchBatches(slices, module.PATCH_SHAPES, batch_size or module.BATCH_SIZE, seed)
        trainer = lightning.Trainer(
            accelerator=chosen.type,
            devices=[chosen.index] if ranks == 1 and chosen.index else ranks,
            num_nodes=nodes,
            # Ranks come from torchrun alone. Left to itself, Lightning would also count Slurm's tasks.
            plugins=[
                TorchElasticEnvironment() if TorchElasticEnvironment.detect() else LightningEnvironment()
            ],
            # A binned network trains one bin at a time.
            strategy=DDPStrategy(find_unused_parameters=True) if ranks * nodes > 1 else "auto",
            precision=_LIGHTNING_PRECISION[choose_dtype(precision, chosen)],
            max_steps=module.steps,
            gradient_clip_val=1.0,
            callbacks=[saver],
            logger=CSVLogger(folder, name="log"),
            log_every_n_steps=10,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=sys.stderr.isatty(),
            use_distributed_sampler=False,
        )
        indices = itertools.count(done * ranks * nodes + int(os.environ.get("RANK", 0)), ranks * nodes)
        loader = DataLoader(patches, batch_size=None, sampler=indices, num_workers=workers)
        trainer.fit(module, loader, ckpt_path=saver.state if done else None, weights_only=True)


class _Saver(Callback):
    def __init__(
        self, module: DenoiserTraining, images: Sequence[Path], output: Path, state: Path, every: int
    ) -> None:
        self.module, self.output, self.state, self.every = module, output, state, every
        files = sorted((path.name, path.stat().st_size) for path in images)
        recipe = json.dumps([module.STAGE, module.network.architecture, files], sort_keys=True)
        self.recipe = hashlib.sha256(recipe.encode()).hexdigest()

    def steps_done(self) -> int:
        if not self.state.exists():
            return 0
        remedy = f"Choose another output, or delete {self.output} and {self.state.parent} to start again."
        try:
            saved = torch.load(self.state, map_location="cpu", weights_only=True)
            version, recipe = saved["format_version"], saved["recipe"]
        except Exception as error:  # torch.load has no narrower type for a damaged file
            raise InputError(f"{self.state} is damaged. {remedy}") from error
        if version > RESUME_VERSION or recipe != self.recipe:
            raise InputError(
                f"{self.state} belongs to another network, stage, set of images or release. {remedy}"
            )
        return int(saved["global_step"])

    def on_save_checkpoint(self, trainer: lightning.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(format_version=RESUME_VERSION, recipe=self.recipe)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step % self.every == 0 or trainer.global_step == self.module.steps:
            self._save(trainer)

    def on_fit_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.is_global_zero:  # a finished run that is repeated writes its checkpoint again
            save_network(self.module.network, self.output)

    def _save(self, trainer: lightning.Trainer) -> None:
        if not all(parameter.isfinite().all() for parameter in self.module.parameters()):
            raise InputError("Training diverged; the last good state is kept. Lower --learning-rate.")
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.state, weights_only=False)  # every rank must call, and one writes
            return
        with atomic_path(self.state) as staged:
            trainer.save_checkpoint(staged, weights_only=False)
        save_network(self.module.network, self.output)

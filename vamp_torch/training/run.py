"""A whole training run: its data, what it holds out, and Lightning's trainer."""

import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader, Dataset

from vamp_torch.atomic import check_target
from vamp_torch.denoisers.checkpoint import Network, load_network
from vamp_torch.devices import choose_device, choose_dtype
from vamp_torch.errors import InputError
from vamp_torch.pipeline.reading import Reading
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.held_out_samples import UnseenSamples, cache_measurements
from vamp_torch.training.keeper import Keeper, state_path
from vamp_torch.training.on_samples import SplitMeasurements
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.recipe import build_module
from vamp_torch.training.slices import SMALLEST_SIDE
from vamp_torch.training.sources import Say, Sources, list_files, read_sources
from vamp_torch.training.subjects import held_out_slices
from vamp_torch.training.validation import MOST_SLICES, KnownImages, Validation

_LIGHTNING_PRECISION: dict[torch.dtype, Any] = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


@dataclass(frozen=True, kw_only=True)
class Run:
    """The flags of `vamp-torch train`, but for the network's."""

    inputs: Sequence[Path]
    output: Path
    reading: Reading
    fine_tuning: bool
    stage: str | None
    steps: int | None
    learning_rate: float | None
    exclude: Sequence[str]
    hold_out: Sequence[str]
    batch_size: int | None
    save_every: int
    workers: int
    device: str
    precision: str
    seed: int


def train(network: Network, run: Run, say: Say) -> bool:
    """Write the best weights to `run.output`. False if SIGTERM cut the run short.

    The folder `<output>.run` holds the logs and the state from which the same call resumes.
    """
    device = choose_device(run.device, int(os.environ.get("LOCAL_RANK", 0)))
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    say = say if int(os.environ.get("RANK", 0)) == 0 else lambda _: None
    files = list_files(run.inputs, run.exclude)
    check_target(run.output)
    if run.output.exists():
        if not state_path(run.output).exists():
            raise InputError(
                f"{run.output} exists, with no run to resume. Choose another output, or delete it."
            )
        load_network(run.output)  # refuses whatever else has taken its name since
    with tempfile.TemporaryDirectory() as scratch:
        sources = read_sources(files, run.inputs, run.reading, Path(scratch) / "slices", say)
        on_samples = run.stage == "samples" or (
            sources.undersampled and not sources.files and run.stage is None
        )
        module, batches, validation = (_on_samples if on_samples else _on_images)(network, sources, run, say)
        keeper = Keeper(module, files, run.output, validation, run.save_every, say)
        try:
            _fit(module, batches, keeper, run, device)
        except SIGTERMException:
            return False
    if keeper.scores and int(os.environ.get("RANK", 0)) == 0:
        is_better, verdict = keeper.verdict()
        (say if is_better else warnings.warn)(verdict)
    return True


def _on_images(
    network: Network, sources: Sources, run: Run, say: Say
) -> tuple[DenoiserTraining, Dataset[Any], Validation]:
    for path in sources.undersampled:
        say(f"passed over {path}: it is undersampled. To learn from such scans, give --on samples.")
    if not sources.files:
        raise InputError(
            f"No slice is usable. Give fully sampled images of {SMALLEST_SIDE} pixels a side or more."
        )
    used, held_out = _split(sources.files, run, say, "fully sampled")
    module = _module(network, run.stage, run, len(used))
    patches = PatchBatches(
        sources.slices.subset(used),
        module.PATCH_SHAPES,
        module.REAL_SHARE,
        run.batch_size or module.BATCH_SIZE,
        run.seed,
    )
    return module, patches, KnownImages(sources.slices.subset(held_out))


def _on_samples(
    network: Network, sources: Sources, run: Run, say: Say
) -> tuple[DenoiserTraining, Dataset[Any], Validation]:
    if not run.fine_tuning:
        raise InputError("Undersampled scans can only adapt a trained denoiser. Add --start-from unet.")
    for path in dict.fromkeys(sources.files):
        say(f"passed over {path}: it is fully sampled. To learn from it, leave out --on samples.")
    if not (cached := cache_measurements(sources.undersampled, run.reading, sources.slices.cache.parent)):
        raise InputError("No scan is undersampled. Leave out --on samples.")
    used, held_out = _split([scan for scan, _ in cached], run, say, "undersampled")
    module = _module(network, "samples", run, len(used))
    validating = [cached[index][1] for index in held_out[:: -(-len(held_out) // MOST_SLICES)]]
    batches = SplitMeasurements(
        [cached[index][1] for index in used], validating, run.batch_size or module.BATCH_SIZE, run.seed
    )
    return module, batches, UnseenSamples(validating)


def _split(files: Sequence[Path], run: Run, say: Say, kind: str) -> tuple[list[int], list[int]]:
    held_out, which = held_out_slices(files, run.hold_out)
    used = sorted(set(range(len(files))) - set(held_out)) or held_out
    say(f"training on {len(used)} {kind} slices of {len({files[index] for index in used})} files")
    say(f"scoring on {len(held_out)} slices: {which}")
    return used, held_out


def _module(network: Network, stage: str | None, run: Run, slices: int) -> DenoiserTraining:
    return build_module(
        network,
        stage,
        steps=run.steps,
        learning_rate=run.learning_rate,
        fine_tuning=run.fine_tuning,
        slices=slices,
    )


def _fit(
    module: DenoiserTraining, batches: Dataset[Any], keeper: Keeper, run: Run, device: torch.device
) -> None:
    if (done := keeper.steps_done()) >= module.steps:
        warnings.warn(f"This run has already taken {done} steps. Raise --steps to go on.", stacklevel=2)
    ranks, nodes = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), int(os.environ.get("GROUP_WORLD_SIZE", 1))
    with warnings.catch_warnings():
        # Lightning's advice on workers and endless loaders does not apply: batches depend only on the step.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if ranks == 1 and device.index else ranks,
            num_nodes=nodes,
            # Ranks come from torchrun alone. Left to itself, Lightning would also count Slurm's tasks.
            plugins=[
                TorchElasticEnvironment() if TorchElasticEnvironment.detect() else LightningEnvironment()
            ],
            # A binned network trains one bin at a time.
            strategy=DDPStrategy(find_unused_parameters=True) if ranks * nodes > 1 else "auto",
            precision=_LIGHTNING_PRECISION[choose_dtype(run.precision, device)],
            max_steps=module.steps,
            gradient_clip_val=1.0,
            callbacks=[keeper],
            logger=[
                CSVLogger(keeper.state.parent, name="log"),
                TensorBoardLogger(
                    keeper.state.parent, name="tensorboard", version="", default_hp_metric=False
                ),
            ],
            log_every_n_steps=10,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=sys.stderr.isatty(),
            use_distributed_sampler=False,
        )
        indices = itertools.count(done * ranks * nodes + int(os.environ.get("RANK", 0)), ranks * nodes)
        loader = DataLoader(batches, batch_size=None, sampler=indices, num_workers=run.workers)
        trainer.fit(module, loader, ckpt_path=keeper.state if done else None, weights_only=True)

"""A whole training run: its data, what it holds out, and Lightning's trainer."""

import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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

from vamp_torch.atomic import check_target, write_errors
from vamp_torch.denoisers.checkpoint import Network, load_network
from vamp_torch.devices import choose_device, choose_dtype
from vamp_torch.errors import InputError
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.checkpointing import Checkpointer, Split, read_state, state_path
from vamp_torch.training.data import EndlessBatches
from vamp_torch.training.held_out_samples import UnseenSamples, cache_measurements
from vamp_torch.training.on_samples import SplitMeasurements
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.recipe import build_module
from vamp_torch.training.slices import SMALLEST_SIDE
from vamp_torch.training.sources import Say, Sources, list_files, read_sources
from vamp_torch.training.stopping import Stopper, shield_worker
from vamp_torch.training.subjects import held_out_slices, matching_slices
from vamp_torch.training.trial import warn_unless_it_beats_zero_filling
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
    reading: InputOptions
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


def train(network: Network, run: Run, say: Say) -> signal.Signals | None:
    """Write the best weights to `run.output`. The result is the signal that cut the run short, if any.

    The folder `<output>.run` holds the logs and the state from which the same call resumes.
    """
    device = choose_device(run.device, int(os.environ.get("LOCAL_RANK", 0)))
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    if device.type == "cuda" and run.precision == "fp32":
        torch.backends.cudnn.allow_tf32 = False  # the process is ours, and gradients obey only this switch
    is_first = int(os.environ.get("RANK", 0)) == 0
    with (
        warnings.catch_warnings(action=None if is_first else "ignore"),
        tempfile.TemporaryDirectory() as scratch,
    ):
        checkpointer, batches = _prepare(network, run, Path(scratch), say if is_first else lambda _: None)
        with write_errors(checkpointer.state.parent), _quiet_failures_to_log():
            stopped_by = _fit(checkpointer, batches, run, device)
    if is_first and not stopped_by:
        if checkpointer.scores:
            is_better, verdict = checkpointer.verdict()
            (say if is_better else warnings.warn)(verdict)
            warn_unless_it_beats_zero_filling(load_network(run.output).to(device).eval())
        say(f"wrote {run.output}")
    return stopped_by


@contextmanager
def _quiet_failures_to_log() -> Iterator[None]:
    """TensorBoard's thread would print its failure to write, which it also passes on to the run."""
    hook = threading.excepthook
    threading.excepthook = lambda failure: None if isinstance(failure.exc_value, OSError) else hook(failure)
    try:
        yield
    finally:
        threading.excepthook = hook


def _prepare(network: Network, run: Run, scratch: Path, say: Say) -> tuple[Checkpointer, Dataset[Any]]:
    listing = list_files(run.inputs, run.exclude)
    check_target(run.output)
    check_target(state_path(run.output))
    saved = read_state(run.output)
    if run.output.exists():
        if not saved:
            raise InputError(
                f"{run.output} exists, with no run to resume. Choose another output, or delete it."
            )
        load_network(run.output)  # refuses whatever else has taken its name since
    sources = read_sources(
        listing, run.reading, scratch / "slices", say, prefers_kspace=run.stage == "samples"
    )
    prepare = _on_samples if _learns_from_samples(sources, run, saved, say) else _on_images
    module, batches, validation, split = prepare(network, sources, run, say)
    checkpointer = Checkpointer(module, split, run.output, validation, run.save_every, say)
    module.tests_last_weights = False  # the output holds the best ones, which `train` tests
    if saved:
        checkpointer.resume(saved, listing.files)
    return checkpointer, batches


def _learns_from_samples(sources: Sources, run: Run, saved: dict[str, Any], say: Say) -> bool:
    if run.stage:
        return run.stage == "samples"
    if not (sources.files and sources.undersampled):
        return bool(sources.undersampled)
    # Files count first, so that one stray volume does not outvote a few scans.
    full = len(set(sources.files)), len(sources.files)
    on_samples, why = (len(sources.undersampled), sources.undersampled_slices) > full, "they are the majority"
    if saved:
        on_samples, why = saved.get("stage") == "samples", "the saved run did"
    elif on_samples and not run.fine_tuning:
        warnings.warn(
            "Most scans are undersampled. To learn from those, add --start-from unet.", stacklevel=2
        )
        on_samples, why = False, "the network is new"
    say(f"learning from the {'undersampled' if on_samples else 'fully sampled'} slices, as {why}; see --on")
    return on_samples


def _on_images(
    network: Network, sources: Sources, run: Run, say: Say
) -> tuple[DenoiserTraining, Dataset[Any], Validation, Split]:
    for path in sources.undersampled:
        what = f"the rest of {path}" if path in sources.files else path
        say(f"skipped {what}: it is undersampled. To learn from such scans, give --on samples.")
    if not sources.files:
        raise InputError(
            f"No slice is usable. Give fully sampled images of {SMALLEST_SIDE} pixels a side or more."
        )
    split = _split(sources.files, sources, run, say, "fully sampled")
    module = _module(network, run.stage, run, len(split.used))
    patches = PatchBatches(
        sources.slices.subset(split.used),
        module.PATCH_SHAPES,
        module.REAL_SHARE,
        run.batch_size or module.BATCH_SIZE,
        run.seed,
    )
    return module, patches, KnownImages(sources.slices.subset(split.held_out)), split


def _on_samples(
    network: Network, sources: Sources, run: Run, say: Say
) -> tuple[DenoiserTraining, Dataset[Any], Validation, Split]:
    if not run.fine_tuning:
        raise InputError("Undersampled scans can only adapt a trained denoiser. Add --start-from unet.")
    for path in dict.fromkeys(sources.files):
        what = f"a part of {path}" if path in sources.undersampled else path
        say(f"skipped {what}: it is fully sampled. To learn from it, give --on iterates or --on noise.")
    if not (cached := cache_measurements(sources, run.reading, say)):
        raise InputError(
            "No undersampled scan is usable. Leave out --on samples, or name the k-space with --variable."
        )
    split = _split([scan for scan, _ in cached], sources, run, say, "undersampled")
    module = _module(network, "samples", run, len(split.used))
    validating = [cached[index][1] for index in split.held_out[:: -(-len(split.held_out) // MOST_SLICES)]]
    batches = SplitMeasurements(
        [cached[index][1] for index in split.used], validating, run.batch_size or module.BATCH_SIZE, run.seed
    )
    return module, batches, UnseenSamples(validating), split


def _split(files: Sequence[Path], sources: Sources, run: Run, say: Say, kind: str) -> Split:
    held_out, which = (
        matching_slices(files, run.hold_out, sources.listing)
        if run.hold_out
        else held_out_slices(files, sources.patients)
    )
    used = sorted(set(range(len(files))) - set(held_out)) or held_out
    trained_on, scored_on = (
        {sources.patients.get(files[index]) for index in side} for side in (used, held_out)
    )
    if run.hold_out and (shared := (trained_on & scored_on) - {None}):
        warnings.warn(
            f"--hold-out leaves other files of {len(shared)} of its patients to train on, so the validation "
            "score is optimistic. Hold those out too.",
            stacklevel=2,
        )
    say(f"training on {len(used)} {kind} slices of {len({files[index] for index in used})} files")
    say(f"scoring on {len(held_out)} slices: {which}")
    return Split(files, used, held_out)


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
    checkpointer: Checkpointer, batches: Dataset[Any], run: Run, device: torch.device
) -> signal.Signals | None:
    module, done, stopper = checkpointer.module, checkpointer.resumed_at, Stopper()
    if done >= module.steps:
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
            callbacks=[checkpointer, stopper],
            logger=[
                CSVLogger(checkpointer.state.parent, name="log"),
                TensorBoardLogger(
                    checkpointer.state.parent, name="tensorboard", version="", default_hp_metric=False
                ),
            ],
            log_every_n_steps=10,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=sys.stderr.isatty(),
        )
        endless = EndlessBatches(batches, done, int(os.environ.get("RANK", 0)), ranks * nodes)
        loader = DataLoader(endless, batch_size=None, num_workers=run.workers, worker_init_fn=shield_worker)
        try:
            trainer.fit(module, loader, ckpt_path=checkpointer.state if done else None, weights_only=True)
        except SIGTERMException:
            return stopper.received or signal.SIGTERM
        except SystemExit as error:  # Lightning's silent answer to a Ctrl-C that cannot wait for a step
            raise KeyboardInterrupt from error
    return None

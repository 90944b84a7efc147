"""A whole training run: its data, what it holds out, and Lightning's trainer."""

import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.data import Dataset

from vamp_torch.atomic import check_target, write_errors
from vamp_torch.denoisers.checkpoint import Network, load_network
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.devices import choose_device, choose_dtype
from vamp_torch.errors import InputError
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.training.checkpointing import Checkpointer, Split, read_state, state_path
from vamp_torch.training.data import loader_of
from vamp_torch.training.material import Material, Survey
from vamp_torch.training.recipe import build_module
from vamp_torch.training.sources import Listing, Say, Sources, list_files
from vamp_torch.training.stopping import Stopper, shield_worker
from vamp_torch.training.subjects import held_out_slices, matching_slices
from vamp_torch.training.trial import warn_unless_it_beats_zero_filling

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
    workers: int | None
    sampling: Mapping[str, Any]  # those of --pattern, --acceleration and --centre-fraction that were given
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
        checkpointer, batches = _prepare(
            network, run, device, Path(scratch), say if is_first else lambda _: None
        )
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


def _prepare(
    network: Network, run: Run, device: torch.device, scratch: Path, say: Say
) -> tuple[Checkpointer, Dataset[Any]]:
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
    survey = Survey(listing, run.reading, scratch, say, prefers_kspace=run.stage == "samples")
    stage = run.stage or _usual_stage(network, survey, run, saved, say)
    if stage == "samples" and not run.fine_tuning:
        raise InputError("Undersampled scans can only adapt a trained denoiser. Add --start-from unet.")
    if run.sampling and stage != "scans":
        flag = next(iter(run.sampling)).replace("_", "-")
        raise InputError(f"--{flag} applies only to --on scans, and this run is on {stage}. Leave it out.")
    material = survey.material(stage)
    split = _split(material, listing, run, say)
    module = build_module(
        network,
        stage,
        steps=run.steps,
        slices=len(split.used),
        learning_rate=run.learning_rate,
        fine_tuning=run.fine_tuning,
        **run.sampling,
    )
    size = run.batch_size or module.batch_size_on(device)
    batches = material.batches(module, split.used, split.held_out, size, run.seed)
    validation = material.validation(module, split.held_out)
    checkpointer = Checkpointer(module, split, run.output, validation, run.save_every, say)
    module.tests_last_weights = False  # the output holds the best ones, which `train` tests
    if saved:
        checkpointer.resume(saved, listing.files)
    return checkpointer, batches


def _usual_stage(network: Network, survey: Survey, run: Run, saved: dict[str, Any], say: Say) -> str:
    """A DnCNN learns from white noise, as in the paper."""
    is_dncnn, is_calibrated = isinstance(network, BinnedDnCNN), run.reading.maps or run.reading.reference
    if saved.get("stage") == "scans" or (not (saved or is_dncnn or is_calibrated) and survey.scans.are_most):
        return "scans"
    if _learns_from_samples(survey.sources, run, saved, say):
        return "samples"
    return "noise" if is_dncnn else "iterates"


def _learns_from_samples(sources: Sources, run: Run, saved: dict[str, Any], say: Say) -> bool:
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


def _split(material: Material, listing: Listing, run: Run, say: Say) -> Split:
    files, patients = material.files, material.patients
    held_out, which = (
        matching_slices(files, run.hold_out, listing) if run.hold_out else held_out_slices(files, patients)
    )
    used = sorted(set(range(len(files))) - set(held_out)) or held_out
    trained_on, scored_on = ({patients.get(files[index]) for index in side} for side in (used, held_out))
    if run.hold_out and (shared := (trained_on & scored_on) - {None}):
        warnings.warn(
            f"--hold-out leaves other files of {len(shared)} of its patients to train on, so the validation "
            "score is optimistic. Hold those out too.",
            stacklevel=2,
        )
    say(f"training on {len(used)} {material.kind} slices of {len({files[index] for index in used})} files")
    say(f"scoring on {len(held_out)} slices: {which}")
    return Split(files, used, held_out)


def _fit(
    checkpointer: Checkpointer, batches: Dataset[Any], run: Run, device: torch.device
) -> signal.Signals | None:
    module, done, stopper = checkpointer.module, checkpointer.resumed_at, Stopper()
    if done >= module.steps:
        warnings.warn(f"This run has already taken {done} steps. Raise --steps to go on.", stacklevel=2)
    ranks, nodes = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), int(os.environ.get("GROUP_WORLD_SIZE", 1))
    bar = TQDMProgressBar(1 if device.type == "cpu" else 10)  # showing the loss waits for the device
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
            callbacks=[checkpointer, stopper, *[bar] * sys.stderr.isatty()],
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
        loader = loader_of(batches, done, int(os.environ.get("RANK", 0)), ranks * nodes, device, run.workers)
        loader.worker_init_fn = shield_worker
        try:
            trainer.fit(module, loader, ckpt_path=checkpointer.state if done else None, weights_only=True)
        except SIGTERMException:
            return stopper.received or signal.SIGTERM
        except SystemExit as error:  # Lightning's silent answer to a Ctrl-C that cannot wait for a step
            raise KeyboardInterrupt from error
    return None

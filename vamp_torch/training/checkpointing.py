"""Saving a run's state, scoring its network on the way, and keeping the best weights."""

import copy
import hashlib
import json
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from vamp_torch.atomic import atomic_path
from vamp_torch.denoisers.checkpoint import Network, load_network, save_network
from vamp_torch.errors import InputError
from vamp_torch.io.paths import content_digest
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.sources import Say
from vamp_torch.training.subjects import below_common_folder
from vamp_torch.training.validation import Validation

RESUME_VERSION = 1
_SCORES_PER_RUN = 20
# The first release passed over these in a folder, so its states do not list them.
_LATER_SUFFIXES = (".mrd", ".ismrmrd", ".hdf", ".dat", ".cfl", ".mat", ".npz")


def state_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.run") / "state.ckpt"


def read_state(output: Path) -> dict[str, Any]:
    """What the run's state says of itself, without its tensors. It is empty for a new run."""
    if not (state := state_path(output)).exists():
        return {}
    try:
        saved = torch.load(state, map_location="cpu", weights_only=True)
        is_newer = saved["format_version"] > RESUME_VERSION
        facts = {} if is_newer else {key: saved[key] for key in ("recipe", "global_step")}
    except Exception as error:  # torch.load has no narrower type for a damaged file
        raise InputError(
            f"{state} is damaged. "
            f"Choose another output, or delete {output} and {state.parent} to start again."
        ) from error
    if is_newer:
        raise InputError(f"{state} is from a later release. Upgrade vamp-torch, or choose another output.")
    return facts | {
        key: saved[key] for key in ("scores", "stage", "start", "held_out", "images") if key in saved
    }


@dataclass(frozen=True)
class Split:
    files: Sequence[Path]  # of each slice
    used: list[int]
    held_out: list[int]

    def held_out_digest(self) -> str:
        """It stays the same when the data are moved, or given in another order."""
        names = below_common_folder(self.files)[1]
        first = {file: index for index, file in reversed(list(enumerate(self.files)))}
        places = ((self.files[index], index) for index in self.held_out)
        return _digest(sorted((names[file], index - first[file]) for file, index in places))


class Checkpointer(Callback):
    def __init__(
        self,
        module: DenoiserTraining,
        split: Split,
        output: Path,
        validation: Validation,
        every: int,
        say: Say,
    ) -> None:
        self.module, self.validation, self.every, self.say = module, validation, every, say
        self.output, self.state = output, state_path(output)
        # `start`, `best` and `last` in dB, with `best_step` and `last_step`
        self.scores: dict[str, float] = {}
        self.resumed_at = 0
        self._start = copy.deepcopy(module.network)
        self._identity = {
            "recipe": self._recipe(set(split.files)),
            "stage": module.STAGE,
            "start": _weights_digest(self._start) if module.fine_tuning else None,
            "held_out": split.held_out_digest(),
            "images": _digest(sorted(map(content_digest, set(split.files)))),
        }
        self._scores_are_stale = False
        self._unsaved: Network | None = None  # the best weights, until the state is saved beside them

    def resume(self, saved: dict[str, Any], listed: Sequence[Path]) -> None:
        """Take up what `read_state` gave, unless it is another run's. `listed` includes the unused files."""
        recipes = [self._identity["recipe"]]
        if "held_out" not in saved:  # such a state lists unused files too
            recipes.append(self._recipe(listed))
        if "scores" not in saved:
            recipes.append(self._recipe(f for f in listed if f.suffix.lower() not in _LATER_SUFFIXES))
        images = self._identity["images"]
        if saved["recipe"] not in recipes or saved.get("images", images) != images:
            raise InputError(
                f"{self.state} belongs to another network, --on, pattern or set of images. Repeat its "
                "command, with --exclude for any files added since, or choose another output."
            )
        start = self._identity["start"]
        # To start from the run's own output is to go on with it.
        if saved.get("start", start) != start and not (
            self.output.exists() and start == _weights_digest(load_network(self.output))
        ):
            raise InputError(
                f"{self.state} began from other weights. Give its --start-from, or choose another output."
            )
        self._identity["start"] = saved.get("start", start)
        self.scores, self.resumed_at = saved.get("scores", {}), int(saved["global_step"])
        self._scores_are_stale = bool(self.scores) and saved.get("held_out") != self._identity["held_out"]
        if self._scores_are_stale:
            warnings.warn(
                "The held-out slices may differ from those of the saved run, so its weights are scored anew. "
                "If it has trained on them, the validation score is optimistic.",
                stacklevel=2,
            )

    def verdict(self) -> tuple[bool, str]:
        """Whether the output beats the start, and that in words."""
        start, best, step = (self.scores[name] for name in ("start", "best", "best_step"))
        if best < start:
            return (
                True,
                f"{self.validation.what}: {start:.2f} dB at the start, {best:.2f} dB at step "
                f"{step:.0f}, which is kept",
            )
        kept = "the starting weights are kept" if best == start else f"step {step:.0f} is kept"
        return False, (
            f"Training did not lower the {self.validation.what}: {start:.2f} dB at the start, "
            f"{self.scores.get('last', start):.2f} dB at the end, so {kept}. "
            "Try a lower --learning-rate, or more steps and images."
        )

    def on_save_checkpoint(self, trainer: lightning.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(format_version=RESUME_VERSION, scores=self.scores, **self._identity)

    def on_fit_start(self, trainer: lightning.Trainer, _: Any) -> None:
        """Lightning has restored the weights by now."""
        if not trainer.is_global_zero:
            return
        network, step = self.module.network, self.resumed_at
        if not self.scores:
            start = self._score(trainer, network, step)
            # Random weights are no fallback. Any others are, until a step beats them.
            is_trained = self.module.fine_tuning or self.state.exists()
            self.scores = {"start": start, "best": start if is_trained else math.inf, "best_step": step}
            self._unsaved = copy.deepcopy(network)
            return
        if self.scores["best_step"] == step:  # the run may have been cut between its state and its weights
            save_network(network, self.output)
        elif not self.output.exists():
            self.scores.update(best=self._score(trainer, network, step), best_step=step)
            save_network(network, self.output)
        if self._scores_are_stale:
            self._score_anew(trainer)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step % self.every == 0 or trainer.global_step == self.module.steps:
            self._save(trainer)

    def on_exception(self, trainer: lightning.Trainer, _: Any, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            self._save(trainer, in_a_hurry=True)

    def _score_anew(self, trainer: lightning.Trainer) -> None:
        """The start, the best and the last weights, so that only scores of one set are compared."""
        best_step = int(self.scores["best_step"])
        # Where steps coincide, so do the weights.
        networks = {
            best_step: load_network(self.output),
            0: self._start,
            self.resumed_at: self.module.network,
        }
        scores = {step: self._score(trainer, networks[step], step) for step in sorted(networks)}
        self.scores.update(start=scores[0], last=scores[self.resumed_at])
        if math.isfinite(self.scores["best"]):
            self.scores["best"] = scores[best_step]

    def _save(self, trainer: lightning.Trainer, *, in_a_hurry: bool = False) -> None:
        step = trainer.global_step
        if not all(parameter.isfinite().all() for parameter in self.module.parameters()):
            kept = "; the last good state is kept" if self.state.exists() else " before its first save"
            raise InputError(f"Training diverged{kept}. Lower --learning-rate.")
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.state, weights_only=False)  # every rank must call, and one writes
            return
        due = self.scores.get("last_step", -math.inf) + self.module.steps / _SCORES_PER_RUN
        if (step >= due or step == self.module.steps) and not in_a_hurry:
            self.scores.update(last=self._score(trainer, self.module.network, step), last_step=step)
            if self.scores["last"] < self.scores["best"]:
                self.scores.update(best=self.scores["last"], best_step=step)
                self._unsaved = self.module.network
        with atomic_path(self.state) as staged:
            trainer.save_checkpoint(staged, weights_only=False)
        if self._unsaved is not None:
            save_network(self._unsaved, self.output)
            self._unsaved = None

    def _score(self, trainer: lightning.Trainer, network: Network, step: int) -> float:
        decibels, pictures, ssim = self.validation(network.to(self.module.device), self.module.device)
        if math.isnan(decibels):
            raise InputError(
                f"The {self.validation.what} is not a number. Give other slices with --hold-out."
            )
        self.say(
            f"step {step}: {self.validation.what} {decibels:.2f} dB" + (f", SSIM {ssim:.4f}" if ssim else "")
        )
        for logger in trainer.loggers:
            logger.log_metrics({"held_out_db": decibels} | ({"held_out_ssim": ssim} if ssim else {}), step)
            if isinstance(logger, TensorBoardLogger):
                for index, picture in enumerate(pictures):
                    logger.experiment.add_image(f"held_out/{index}", picture.clamp(0, 1)[None], step)
        return decibels

    def _recipe(self, files: Iterable[Path]) -> str:
        sizes = sorted((path.name, path.stat().st_size) for path in files)
        return _digest([*self.module.identity(), self.module.network.architecture, sizes])


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _weights_digest(network: Network) -> str:
    weights = (tensor.cpu().numpy().tobytes() for _, tensor in sorted(network.state_dict().items()))
    return hashlib.sha256(b"".join(weights)).hexdigest()

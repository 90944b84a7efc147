"""Saving a run's state, scoring its network on the way, and keeping the best weights."""

import copy
import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from vamp_torch.atomic import atomic_path
from vamp_torch.denoisers.checkpoint import Network, save_network
from vamp_torch.errors import InputError
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.sources import Say
from vamp_torch.training.validation import Validation

RESUME_VERSION = 1
_SCORES_PER_RUN = 20
# The first release passed over these in a folder, so its states do not list them.
_LATER_SUFFIXES = (".mrd", ".ismrmrd", ".hdf", ".dat", ".cfl", ".mat", ".npz")


def state_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.run") / "state.ckpt"


class Keeper(Callback):
    def __init__(
        self,
        module: DenoiserTraining,
        files: Sequence[Path],
        output: Path,
        validation: Validation,
        every: int,
        say: Say,
    ) -> None:
        self.module, self.output, self.validation, self.every, self.say = (
            module,
            output,
            validation,
            every,
            say,
        )
        self.state = state_path(output)
        self.recipes = [
            self._recipe(files),
            self._recipe([f for f in files if f.suffix.lower() not in _LATER_SUFFIXES]),
        ]
        # `start`, `best` and `last` in dB, with `best_step` and `last_step`
        self.scores: dict[str, float] = {}
        self._resumed_at = 0
        self._unsaved: Network | None = None  # the best weights, until the state is saved beside them

    def steps_done(self) -> int:
        if not self.state.exists():
            return 0
        remedy = f"Choose another output, or delete {self.output} and {self.state.parent} to start again."
        try:
            saved = torch.load(self.state, map_location="cpu", weights_only=True)
            version, recipe = saved["format_version"], saved["recipe"]
        except Exception as error:  # torch.load has no narrower type for a damaged file
            raise InputError(f"{self.state} is damaged. {remedy}") from error
        if version > RESUME_VERSION or recipe not in self.recipes:
            raise InputError(
                f"{self.state} belongs to another network, stage, set of images or release. {remedy}"
            )
        self.scores = saved.get("scores", {})
        self._resumed_at = int(saved["global_step"])
        return self._resumed_at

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
        checkpoint.update(format_version=RESUME_VERSION, recipe=self.recipes[0], scores=self.scores)

    def on_fit_start(self, trainer: lightning.Trainer, _: Any) -> None:
        """Lightning has restored the weights by now."""
        if not trainer.is_global_zero:
            return
        if not self.scores:
            start = self._score(trainer)
            # Random weights are no fallback. Any others are, until a step beats them.
            is_trained = self.module.fine_tuning or self.state.exists()
            self.scores = {
                "start": start,
                "best": start if is_trained else math.inf,
                "best_step": self._resumed_at,
            }
            self._unsaved = copy.deepcopy(self.module.network)
        elif not self.output.exists():
            self.scores["best"] = self._score(trainer)
            save_network(self.module.network, self.output)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step % self.every == 0 or trainer.global_step == self.module.steps:
            self._save(trainer)

    def on_exception(self, trainer: lightning.Trainer, _: Any, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            self._save(trainer, in_a_hurry=True)

    def _save(self, trainer: lightning.Trainer, *, in_a_hurry: bool = False) -> None:
        step = trainer.global_step
        if not all(parameter.isfinite().all() for parameter in self.module.parameters()):
            raise InputError("Training diverged; the last good state is kept. Lower --learning-rate.")
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.state, weights_only=False)  # every rank must call, and one writes
            return
        due = self.scores.get("last_step", -math.inf) + self.module.steps / _SCORES_PER_RUN
        if (step >= due or step == self.module.steps) and not in_a_hurry:
            self.scores.update(last=self._score(trainer), last_step=step)
            if self.scores["last"] < self.scores["best"]:
                self.scores.update(best=self.scores["last"], best_step=step)
                self._unsaved = self.module.network
        with atomic_path(self.state) as staged:
            trainer.save_checkpoint(staged, weights_only=False)
        if self._unsaved is not None:
            save_network(self._unsaved, self.output)
            self._unsaved = None

    def _score(self, trainer: lightning.Trainer) -> float:
        decibels, pictures = self.validation(self.module.network, self.module.device)
        step = max(trainer.global_step, self._resumed_at)  # Lightning restores its count after the weights
        self.say(f"step {step}: {self.validation.what} {decibels:.2f} dB")
        for logger in trainer.loggers:
            logger.log_metrics({"held_out_db": decibels}, step)
            if isinstance(logger, TensorBoardLogger):
                for index, picture in enumerate(pictures):
                    logger.experiment.add_image(f"held_out/{index}", picture.clamp(0, 1)[None], step)
        return decibels

    def _recipe(self, files: Sequence[Path]) -> str:
        sizes = sorted((path.name, path.stat().st_size) for path in files)
        recipe = json.dumps([self.module.STAGE, self.module.network.architecture, sizes], sort_keys=True)
        return hashlib.sha256(recipe.encode()).hexdigest()

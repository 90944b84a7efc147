"""Ending a run between two steps on SIGTERM or Ctrl-C, so that its state is whole."""

import signal
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.utilities.exceptions import SIGTERMException

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Stopper(Callback):
    """Lightning puts back the earlier handlers when the fit ends."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        for number in _SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        # Ranks get a signal at different moments, and must all stop at one step.
        stops = trainer.strategy.reduce_boolean_decision(self.received is not None, all=False)
        if stops and trainer.global_step < trainer.max_steps:
            raise SIGTERMException

    def _note(self, number: int, _: Any) -> None:
        if number == self.received == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.received = signal.Signals(number)


def shield_worker(_: int) -> None:
    """Slurm and the terminal signal every process, but the loader's must outlive the last step."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)

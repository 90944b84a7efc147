"""Training batches from files, under any `Trainer`."""

import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from vamp_torch.errors import InputError, naming_keywords, require, warn_caller
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.scan.facts import require_words
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.material import Survey
from vamp_torch.training.sources import list_files

_MOST_WORKERS = 12


class EndlessBatches(IterableDataset[Any]):
    """One rank's share of numbered batches, after the `done` that each rank has taken."""

    def __init__(self, batches: Dataset[Any], done: int, rank: int, ranks: int) -> None:
        self.batches, self.done, self.rank, self.ranks = batches, done, rank, ranks

    def __iter__(self) -> Iterator[Any]:
        worker = get_worker_info()
        steps = (
            itertools.count(self.done + worker.id, worker.num_workers)
            if worker
            else itertools.count(self.done)
        )
        try:
            yield from (self.batches[step * self.ranks + self.rank] for step in steps)
        except InputError as error:  # raised in a worker, it would come with a traceback for its message
            yield error


def loader_of(
    batches: Dataset[Any], done: int, rank: int, ranks: int, device: torch.device, workers: int | None
) -> DataLoader[Any]:
    """Unless their number is given, a GPU gets the workers that keep it busy, and a CPU gets none."""
    is_gpu, context = device.type == "cuda", None
    if workers is None and is_gpu and sys.platform == "linux":  # where a script needs no guard for them
        cores = len(os.sched_getaffinity(0)) // min(ranks, torch.cuda.device_count())
        workers, context = max(1, min(cores - 2, _MOST_WORKERS)), "fork"
    return _Loader(
        EndlessBatches(batches, done, rank, ranks),
        batch_size=None,
        num_workers=workers or 0,
        multiprocessing_context=context,
        pin_memory=is_gpu,
    )


class _Loader(DataLoader[Any]):
    def __iter__(self) -> Any:
        for batch in super().__iter__():
            if isinstance(batch, InputError):
                raise batch
            yield batch


class DenoiserDataModule(lightning.LightningDataModule):
    """Feeds a `DenoiserTraining` from files, with the batches that `vamp-torch train` would make.

    `ScanTraining` gets the fully sampled scans, and `SampleTraining` the undersampled ones. The other modules
    get augmented patches of the images and of the fully sampled scans.
    Nothing is held out for validation. The batches never end, so the `Trainer`
    needs `max_steps`. They depend only on the seed, the step and the rank. During a fit, the slices are
    cached in `TMPDIR`.

    Args:
        inputs: A file or folder, or a list of them, in any format that `vamp_torch.read` opens.
        batch_size: The number of patches or slices in a batch. On a CPU the default is 16 on noise and 2 on
            iterates, and a GPU takes up to 16 times as many. On scans and on samples it is 1.
        exclude: Patterns, such as "sub-07*", of the files and folders to leave out.
        axes: The order of a bare array's axes, as in `vamp_torch.reconstruct`.
        variable: The array to read, in files that hold several.
        workers: The number of processes that prepare batches. With 0, the main process does. The default is 0
            on a CPU, and up to 12 for a GPU on Linux.
        seed: The seed of the batches.
        series: For `SeriesTraining`, a folder of files whose slices are the frames of a series.

    Raises:
        InputError: When the fit starts, if a named file is bad, or no slice suits the module.
    """

    def __init__(
        self,
        inputs: str | Path | Sequence[str | Path],
        *,
        batch_size: int | None = None,
        exclude: str | Sequence[str] = (),
        axes: str | None = None,
        variable: str | None = None,
        workers: int | None = None,
        seed: int = 0,
        series: str | Path | None = None,
    ) -> None:
        super().__init__()
        paths = inputs if isinstance(inputs, Sequence) and not isinstance(inputs, str) else [inputs]
        are_paths = all(isinstance(path, str | Path) for path in paths)
        require(are_paths, "`inputs`", inputs, "files or folders, or put your arrays in a `DataLoader`")
        require(batch_size is None or batch_size >= 1, "`batch_size`", batch_size, "1 or more")
        require(workers is None or workers >= 0, "`workers`", workers, "0 or more")
        require_words(axes=axes, variable=variable)
        self.inputs, self.exclude = list(map(Path, paths)), [exclude] if isinstance(exclude, str) else exclude
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        self.series = [] if series is None else [Path(series)]
        self._reading = InputOptions(axes=axes, variable=variable)

    @naming_keywords()
    def setup(self, stage: str) -> None:
        module = self.trainer.lightning_module if self.trainer else None
        if not isinstance(module, DenoiserTraining):
            raise InputError("The batches depend on the module. Give both to `Trainer.fit`.")
        # Lightning warns whenever a module with this hook meets a data module, and then does as we intend.
        warnings.filterwarnings("ignore", "You have overridden `on_before_batch_transfer` in `LightningMod")
        warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device` in `LightningMod")
        self._scratch = tempfile.TemporaryDirectory()
        listing = list_files([*self.inputs, *self.series], self.exclude, warn_caller)
        series = [file for file in listing.files if any(map(file.is_relative_to, self.series))]
        listing.files = [file for file in listing.files if file not in series]
        stage = getattr(module, "STAGE", "")
        scratch, on_samples = Path(self._scratch.name), stage == "samples"
        survey = Survey(listing, self._reading, scratch, warn_caller, warn_caller, on_samples, series)
        material, size = survey.material(stage), self.batch_size or module.batch_size_on(self._device)
        self._batches = material.batches(module, range(len(material.files)), (), size, self.seed)

    @property
    def _device(self) -> torch.device:
        assert self.trainer is not None
        return self.trainer.strategy.root_device

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        assert trainer is not None
        done = trainer.global_step * trainer.accumulate_grad_batches
        return loader_of(
            self._batches, done, trainer.global_rank, trainer.world_size, self._device, self.workers
        )

    def teardown(self, stage: str) -> None:
        self._scratch.cleanup()

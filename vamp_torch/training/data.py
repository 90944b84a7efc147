"""Training batches from files, under any `Trainer`."""

import itertools
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from vamp_torch.errors import InputError, naming_keywords, require, warn_caller
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.scan.facts import require_words
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.held_out_samples import cache_measurements
from vamp_torch.training.on_samples import SampleTraining, SplitMeasurements
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SMALLEST_SIDE
from vamp_torch.training.sources import list_files, read_sources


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
        return (self.batches[step * self.ranks + self.rank] for step in steps)


class DenoiserDataModule(lightning.LightningDataModule):
    """Feeds a `DenoiserTraining` from files, with the batches that `vamp-torch train` would make.

    `SampleTraining` gets the undersampled scans. The other modules get augmented patches of the images and
    the fully sampled scans. Nothing is held out for validation. The batches never end, so the `Trainer`
    needs `max_steps`. They depend only on the seed, the step and the rank. During a fit, the slices are
    cached in `TMPDIR`.

    Args:
        inputs: A file or folder, or a list of them, in any format that `vamp_torch.read` opens.
        batch_size: The number of patches or slices in a batch. The default is 16 for `NoiseTraining`,
            2 for training on iterates and 1 for `SampleTraining`.
        exclude: Patterns, such as "sub-07*", of the files and folders to leave out.
        axes: The order of a bare array's axes, as in `vamp_torch.reconstruct`.
        variable: The array to read, in files that hold several.
        workers: The number of processes that prepare batches. With 0, the main process does.
        seed: The seed of the batches.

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
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        paths = inputs if isinstance(inputs, Sequence) and not isinstance(inputs, str) else [inputs]
        are_paths = all(isinstance(path, str | Path) for path in paths)
        require(are_paths, "`inputs`", inputs, "files or folders, or put your arrays in a `DataLoader`")
        require(batch_size is None or batch_size >= 1, "`batch_size`", batch_size, "1 or more")
        require(workers >= 0, "`workers`", workers, "0 or more")
        require_words(axes=axes, variable=variable)
        self.inputs, self.exclude = list(map(Path, paths)), [exclude] if isinstance(exclude, str) else exclude
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        self._reading = InputOptions(axes=axes, variable=variable)

    @naming_keywords()
    def setup(self, stage: str) -> None:
        module = self.trainer.lightning_module if self.trainer else None
        if not isinstance(module, DenoiserTraining):
            raise InputError("The batches depend on the module. Give both to `Trainer.fit`.")
        # Lightning warns whenever a module with this hook meets a data module, and then does as we intend.
        warnings.filterwarnings("ignore", "You have overridden `on_before_batch_transfer` in `LightningMod")
        self._scratch = tempfile.TemporaryDirectory()
        on_samples, size = isinstance(module, SampleTraining), self.batch_size or module.BATCH_SIZE
        listing, cache = (
            list_files(self.inputs, self.exclude, warn_caller),
            Path(self._scratch.name, "slices"),
        )
        sources = read_sources(
            listing, self._reading, cache, warn_caller, prefers_kspace=on_samples, warn=warn_caller
        )
        self._batches: Dataset[Any]
        if on_samples:
            files = [file for _, file in cache_measurements(sources, self._reading, warn_caller)]
            if not files:
                raise InputError("No scan is undersampled. Train on full scans with `IterateTraining`.")
            self._batches, unused = SplitMeasurements(files, (), size, self.seed), set(sources.files)
        else:
            if not sources.files:
                raise InputError(
                    f"No slice is fully sampled and at least {SMALLEST_SIDE} pixels a side. "
                    "Give other files, or train on undersampled scans with `SampleTraining`."
                )
            patches = PatchBatches(sources.slices, module.PATCH_SHAPES, module.REAL_SHARE, size, self.seed)
            self._batches, unused = patches, set(sources.undersampled)
        if unused:
            kind = "fully sampled" if on_samples else "undersampled"
            warn_caller(
                f"{type(module).__name__} does not use the {kind} slices in files such as {min(unused)}."
            )

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        assert trainer is not None
        done = trainer.global_step * trainer.accumulate_grad_batches
        batches = EndlessBatches(self._batches, done, trainer.global_rank, trainer.world_size)
        return DataLoader(batches, batch_size=None, num_workers=self.workers)

    def teardown(self, stage: str) -> None:
        self._scratch.cleanup()

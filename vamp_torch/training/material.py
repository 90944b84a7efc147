"""From the user's files to batches and their validation: the one path of `train` and `DenoiserDataModule`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from torch.utils.data import Dataset

from vamp_torch.errors import InputError
from vamp_torch.io.guards import blaming
from vamp_torch.io.readers import open_scan
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.truths import read_images
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.full_slices import SlicesInFiles, full_slice
from vamp_torch.training.held_out_samples import UnseenSamples, cache_measurements
from vamp_torch.training.on_samples import SplitMeasurements
from vamp_torch.training.on_scans import ExampleBatches, HeldOutScans, ScanTraining
from vamp_torch.training.on_series import SeriesTraining
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.patients import patient_of
from vamp_torch.training.series_patches import SeriesPatches
from vamp_torch.training.slices import SMALLEST_SIDE, SliceStore
from vamp_torch.training.sources import Listing, Say, Sources, candidates, read_sources
from vamp_torch.training.validation import MOST_SLICES, KnownImages, Validation


class Material(Protocol):
    """Slices of one kind. `used` and `held_out` are indices of `files`, which has an entry for each slice."""

    kind: str
    files: list[Path]
    patients: dict[Path, str]

    def batches(
        self, module: Any, used: Sequence[int], held_out: Sequence[int], batch_size: int, seed: int
    ) -> Dataset[Any]: ...

    def validation(self, module: Any, held_out: Sequence[int]) -> Validation: ...


@dataclass
class Survey:
    """The user's files. Each way of reading them runs only if it is needed."""

    listing: Listing
    reading: InputOptions
    scratch: Path
    say: Say
    warn: Say = warnings.warn
    prefers_kspace: bool = False
    series: Sequence[Path] = ()  # files whose slices are the frames of a series

    @cached_property
    def sources(self) -> Sources:
        cache, prefers = self.scratch / "slices", self.prefers_kspace
        return read_sources(
            self.listing, self.reading, cache, self.say, prefers_kspace=prefers, warn=self.warn
        )

    @cached_property
    def scans(self) -> "_FullScans":
        return _FullScans(self)

    def real_series(self) -> SliceStore:
        store = SliceStore(self.scratch / "series")
        for volume in read_images(self.series, **self.reading.scan_options()):
            if len(volume) > 1:
                store.add(volume[None])
        return store

    def material(self, stage: str) -> Material:
        if stage == "scans":
            return self.scans.reported()
        return _Undersampled(self) if stage == "samples" else _Images(self)


class _Images:
    kind = "fully sampled"

    def __init__(self, survey: Survey) -> None:
        self._survey, sources = survey, survey.sources
        self.slices, self.files, self.patients = sources.slices, sources.files, sources.patients
        for path in sources.undersampled:
            what = f"the rest of {path}" if path in self.files else path
            survey.say(f"skipped {what}: it is undersampled. To learn from such scans, give --on samples.")
        if not self.files:
            raise InputError(
                f"No slice is usable. Give fully sampled images of {SMALLEST_SIDE} pixels a side or more."
            )

    def batches(
        self, module: DenoiserTraining, used: Sequence[int], _: Sequence[int], batch_size: int, seed: int
    ) -> Dataset[Any]:
        slices = self.slices.subset(used)
        patches = (
            SeriesPatches(slices, self._survey.real_series(), seed)
            if isinstance(module, SeriesTraining)
            else PatchBatches(slices, module.PATCH_SHAPES, module.REAL_SHARE, batch_size, seed)
        )
        return Simulated(patches, type(module))

    def validation(self, _: DenoiserTraining, held_out: Sequence[int]) -> Validation:
        return KnownImages(self.slices.subset(held_out))


class Simulated(Dataset[Any]):
    """Batches of patches, each with what the module simulates of it."""

    def __init__(self, patches: Dataset[Any], module: type[DenoiserTraining]) -> None:
        self.patches, self.module = patches, module

    def __getitem__(self, index: int) -> Any:
        return self.module.with_simulation(*self.patches[index])


class _Undersampled:
    kind = "undersampled"

    def __init__(self, survey: Survey) -> None:
        sources = survey.sources
        for path in dict.fromkeys(sources.files):
            what = f"a part of {path}" if path in sources.undersampled else path
            survey.say(
                f"skipped {what}: it is fully sampled. To learn from it, give --on iterates or --on noise."
            )
        if not (cached := cache_measurements(sources, survey.reading, survey.say)):
            raise InputError(
                "No undersampled scan is usable. Leave out --on samples, or name the k-space with --variable."
            )
        self.files, self._cached = map(list, zip(*cached, strict=True))
        self.patients = sources.patients

    def batches(
        self, _: DenoiserTraining, used: Sequence[int], held_out: Sequence[int], batch_size: int, seed: int
    ) -> Dataset[Any]:
        return SplitMeasurements(
            [self._cached[each] for each in used], self._validating(held_out), batch_size, seed
        )

    def validation(self, _: DenoiserTraining, held_out: Sequence[int]) -> Validation:
        return UnseenSamples(self._validating(held_out))

    def _validating(self, held_out: Sequence[int]) -> list[Path]:
        return [self._cached[each] for each in _spread(held_out)]


class _FullScans:
    """Only the middle slice of each is read until training draws the others."""

    kind = "fully sampled raw"

    def __init__(self, survey: Survey) -> None:
        self._survey, self._slices = survey, SlicesInFiles(survey.reading)
        self.files, self.patients = self._slices.files, dict[Path, str]()
        self._notes, self._warnings, self._others = list[str](), list[str](), dict[Path, InputError | None]()
        for path in candidates(survey.listing, survey.reading, self._notes.append):
            try:
                with blaming(path):
                    self._add(path)
            except InputError as error:
                self._others[path] = error

    def _add(self, path: Path) -> None:
        scan = open_scan(path, **self._survey.reading.scan_options())
        series = scan.layout.series()
        if min(scan.grid) < SMALLEST_SIDE or not full_slice(scan, series[len(series) // 2, :1].tolist()):
            self._others[path] = None
            return
        self._slices.add(path, scan)
        self._warnings += [f"{path}: {message}" for message in scan.warnings]
        if patient := patient_of(path, scan):
            self.patients[path] = patient

    @property
    def are_most(self) -> bool:
        return len(set(self.files)) > len(self._others)

    def reported(self) -> "_FullScans":
        survey = self._survey
        if survey.reading.maps or survey.reading.reference:
            raise InputError("--on scans calibrates from the samples. Leave out --maps and --reference.")
        for note in self._notes:
            survey.say(note)
        for message in self._warnings:
            survey.warn(message)
        for path, error in self._others.items():
            if error:
                survey.listing.pass_over(path, error, survey.say)
            else:
                survey.say(f"skipped {path}: it is not a fully sampled Cartesian scan.")
        if not self.files:
            raise InputError("No file is a fully sampled Cartesian scan. For images, give --on iterates.")
        return self

    def batches(
        self, module: ScanTraining, used: Sequence[int], _: Sequence[int], batch_size: int, seed: int
    ) -> Dataset[Any]:
        return ExampleBatches(self._slices, used, module.examples, batch_size, seed)

    def validation(self, module: ScanTraining, held_out: Sequence[int]) -> Validation:
        return HeldOutScans(self._slices, _spread(held_out), module.examples.sampling)


def _spread(held_out: Sequence[int]) -> Sequence[int]:
    return held_out[:: max(1, -(-len(held_out) // MOST_SLICES))]

"""Training on a lab's own fully sampled scans, through their measured coils and the presets' solves."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.utils.data import Dataset

from vamp_torch.api.reconstruction import reconstruct
from vamp_torch.batch import energy
from vamp_torch.denoisers.checkpoint import Network
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.hints import takes_frames
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.denoisers.series_prior import SeriesPrior
from vamp_torch.devices import without_autocast
from vamp_torch.errors import InputError, ScanWarning, naming_keywords
from vamp_torch.metrics import nmse, ssim
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.settings import Settings
from vamp_torch.settings.choices import Kind, kinds_of
from vamp_torch.training.base import DenoiserTraining, UnguardedSolver
from vamp_torch.training.carried import Carried
from vamp_torch.training.full_slices import Calibrations, FullSlice, Sampling, SlicesInFiles
from vamp_torch.training.validation import PICTURES, Score, picture_of

_PRESETS = ("quality", "fast")
_WINDOW = 12  # last iterations, which a gradient reaches back through. Only one coil's solve is longer
_LEAST_ERROR = 1e-5  # of the image's energy
_TRIES = 100


@dataclass(frozen=True)
class Example(Carried):
    encoding: Encoding
    truth: Tensor  # in the units of the encoding's first plane
    preset: str
    kind: Kind | None


class Examples:
    """Undersamples and encodes slices. It holds no network, so it can go to a worker."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self._calibrations = sampling, Calibrations()

    def of(self, rng: Generator, full: FullSlice) -> Example:
        scan, preset = full.undersampled(self.sampling, int(rng.integers(2**31))), str(rng.choice(_PRESETS))
        calibration = self._calibrations.of(full, scan)
        try:
            encoding = calibration.encode(scan, preset=preset)
        except InputError as error:  # whose remedies are not for training
            remedy = "Raise --centre-fraction."
            raise InputError(f"The pattern leaves no centre to estimate coil maps from. {remedy}") from error
        return Example(encoding, full.truth() / encoding.unit[0], preset, kinds_of(encoding)[0])

    def collate(self, samples: Sequence[Any]) -> list[Example]:
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        return [self.of(rng, full) for full in map(FullSlice.of_fastmri, samples) if full.is_full]


class ExampleBatches(Dataset[list[Example]]):
    """Item i is a batch of the `used` slices. Its slices and masks depend only on i."""

    def __init__(
        self, slices: SlicesInFiles, used: Sequence[int], examples: Examples, batch_size: int, seed: int
    ) -> None:
        self.slices, self.used, self.examples = slices, used, examples
        self.batch_size, self.seed = batch_size, seed

    def __getitem__(self, index: int) -> list[Example]:
        rng = np.random.default_rng([self.seed, index])
        drawn = (self.slices[int(rng.choice(self.used))] for _ in range(_TRIES * self.batch_size))
        if not (chosen := list(islice(filter(None, drawn), self.batch_size))):
            raise InputError("Nearly all slices are empty or undersampled. Give fully sampled scans.")
        return [self.examples.of(rng, full) for full in chosen]


class ScanTraining(DenoiserTraining):
    """Trains a denoiser on fully sampled raw scans, through their own coils and the presets' solves.

    Each step undersamples a slice with a new mask, solves it through `Calibration.encode` as the `quality` or
    the `fast` preset would, and compares `to_image` with the full scan's image. The loss is the log of the
    NMSE, of the magnitudes with several coils and of the complex image with one. The noise floor of the
    skipped samples is allowed for. A slice is calibrated once, from its first mask, and the result is kept in
    `TMPDIR`.

    The batches come from a `DenoiserDataModule`, or from a `DataLoader` of fastmri's `SliceDataset` with
    `collate_fn=module.collate`. For validation, give such a loader `collate_fn=list`. It logs `val_nmse` in
    dB and `val_ssim`, of `reconstruct` with the default preset and a fixed mask.

    Args:
        network: As for `DenoiserTraining`.
        pattern: The sampling pattern, by the names of `vamp-torch simulate`.
        acceleration: The acceleration factor, R.
        centre_fraction: The share of the width that is fully sampled. The default depends on the pattern.
        **options: Those of `DenoiserTraining`. The learning rate for fine-tuning defaults to 2e-4.
    """

    STAGE = "scans"
    BATCH_SIZE, GROWS_ON_A_GPU = 1, False
    LEARNING_RATES = (2e-3, 2e-4)

    @naming_keywords()
    def __init__(
        self,
        network: nn.Module,
        *,
        pattern: Any = "variable-density",
        acceleration: float = 4,
        centre_fraction: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        self.examples = Examples(Sampling(pattern, acceleration, centre_fraction))
        # A bad pattern or rate is refused here, and not later in a worker.
        FullSlice(torch.ones(1, 1, 256, 256) + 0j, (32, 32)).undersampled(self.examples.sampling, 0)
        self.collate = self.examples.collate

    def identity(self) -> list[object]:
        return [self.STAGE, list(self.examples.sampling)]

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if isinstance(batch, list) and all(isinstance(each, Example) for each in batch):
            return batch
        samples = batch if isinstance(batch, Sequence) and isinstance(batch[0], Sequence) else [batch]
        return self.collate(samples) if self.trainer.training else list(map(FullSlice.of_fastmri, samples))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return [each.to(device) if isinstance(each, Example) else each for each in batch]

    def training_step(self, batch: list[Example], batch_idx: int) -> Tensor | None:
        if not batch:  # its slices were empty
            return None
        self.network.train(not isinstance(self.network, BinnedDnCNN))
        loss = torch.stack([self._loss(example) for example in batch]).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(batch))
        return loss

    def validation_step(self, batch: list[FullSlice], batch_idx: int) -> None:
        if batch and not isinstance(batch[0], FullSlice):
            raise InputError("Validation takes the slices as they are. Give its loader `collate_fn=list`.")
        if slices := [each for each in batch if each.is_full]:
            score = scored(self.network, self.device, slices, self.examples.sampling)
            scores = {"val_nmse": score.decibels, "val_ssim": score.ssim or 0.0}
            self.log_dict(scores, prog_bar=True, batch_size=len(slices), sync_dist=True)

    def _loss(self, example: Example) -> Tensor:
        encoding, denoiser = example.encoding, self.network
        if example.kind == "for_series" and not takes_frames(denoiser):
            denoiser = SeriesPrior(denoiser)
        solver = UnguardedSolver(denoiser, **Settings(preset=example.preset).solver_options(example.kind))
        with without_autocast(self.device):
            is_joint = encoding.frames == 1 or encoding.frames_help
            problem = encoding.problem() if is_joint else encoding.plane_problem()
        solution = solver.solve_for_training(problem, _WINDOW).view(encoding.solution_shape)
        truth = example.truth
        image = encoding.to_image(solution).view_as(truth) / encoding.unit[0]
        if not truth.is_complex():
            image = with_noise_floor(image, truth)
        return (energy(image - truth).sum() / energy(truth).sum() + _LEAST_ERROR).log()


def with_noise_floor(images: Tensor, truth: Tensor) -> Tensor:
    """The magnitudes, with the noise power that the skipped samples add to a root sum of squares.

    Without it, a network would learn to fill the air with a haze that no sample shows.
    """
    power = images.real.square() + images.imag.square()
    lacking = (
        (truth.square() - power.detach()).flatten().median().clamp(min=torch.finfo(power.dtype).eps ** 2)
    )
    return (power + lacking).sqrt()


class HeldOutScans:
    what = "NMSE of held-out scans"

    def __init__(self, slices: SlicesInFiles, chosen: Sequence[int], sampling: Sampling) -> None:
        self.slices, self.chosen, self.sampling = slices, chosen, sampling

    def __call__(self, network: Network, device: torch.device) -> Score:
        return scored(
            network, device, filter(None, (self.slices[each] for each in self.chosen)), self.sampling
        )


def scored(
    network: nn.Module, device: torch.device, slices: Iterable[FullSlice], sampling: Sampling
) -> Score:
    """The means over `slices`, as `reconstruct` gives them with the default preset."""
    denoiser = TunedNetwork(copy.deepcopy(network), "auto")  # type: ignore[arg-type]
    decibels, similarities, pictures = [], [], []
    for full in slices:
        with warnings.catch_warnings(action="ignore", category=ScanWarning):
            result = reconstruct(full.undersampled(sampling, 0), denoiser=denoiser, device=device)
        truth = full.truth().abs()
        image = result.reconstruction.view_as(truth)
        decibels.append(10 * np.log10(nmse(image, truth)))
        similarities.append(ssim(image, truth))
        pictures.append(picture_of(image, truth))
    if not decibels:
        raise InputError("The held-out slices are empty or undersampled. Give others with --hold-out.")
    return Score(float(np.mean(decibels)), pictures[:PICTURES], float(np.mean(similarities)))

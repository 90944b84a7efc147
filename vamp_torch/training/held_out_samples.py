"""Undersampled scans as problems whose answer is some of their own samples (SSDU, Yaman et al. 2020)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vamp_torch.atomic import write_errors
from vamp_torch.batch import energy
from vamp_torch.denoisers.checkpoint import Network
from vamp_torch.engine.scans import blocks_of
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.io.guards import blaming
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.operators import MultiCoil, NonCartesian, Operator, SingleCoil
from vamp_torch.operators.fft import radius, to_image, to_kspace
from vamp_torch.sampling.masks import as_lines
from vamp_torch.sampling.steps import encode
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings
from vamp_torch.solvers import Problem
from vamp_torch.training.slices import NO_ROOM
from vamp_torch.training.sources import Say, Sources
from vamp_torch.training.validation import PICTURES, Score, engine_for

_KEPT_CENTRE = 0.06  # of the way to the edge of k-space
_FEWEST_SHOTS = 8
_CG_STEPS = 3
_LEAST_FILL = 0.98  # of a line's samples, since spikes leave holes


@dataclass(frozen=True)
class Measurement:
    """One calibrated plane, as plain tensors that each have a batch of one."""

    kspace: Tensor
    mask: Tensor
    scale: Tensor
    noise_variance: Tensor
    maps: Tensor | None = None
    trajectory: Tensor | None = None
    matrix: tuple[int, int] | None = None

    def to(self, device: torch.device) -> Self:
        moved: dict[str, Any] = {
            name: each.to(device) for name, each in vars(self).items() if torch.is_tensor(each)
        }
        return replace(self, **moved)

    def operator(self, mask: Tensor) -> Operator:
        if self.trajectory is not None and self.matrix is not None:
            return NonCartesian(self.trajectory, self.matrix, self.maps, mask=mask, cg_steps=_CG_STEPS)
        return (
            SingleCoil(mask)
            if self.maps is None
            else MultiCoil(as_lines(mask), self.maps, cg_steps=_CG_STEPS)
        )

    def problem(self, mask: Tensor) -> Problem:
        return Problem(self.kspace, self.operator(mask), noise_variance=self.noise_variance, scale=self.scale)

    def misfit(self, solution: Tensor, mask: Tensor) -> Tensor:
        """On the samples under `mask`, relative to their energy."""
        wanted = self.kspace * (mask if self.maps is None else mask[:, None])
        return energy(self.operator(mask)(solution) - wanted) / energy(wanted).clamp(min=1e-30)

    def draw(self, rng: Generator, share: float) -> Tensor:
        """A mask of whole lines or shots, where there are such, that spares the centre."""
        shape = (self.mask.shape[1], self.mask.shape[2])
        if self.trajectory is not None and self.matrix is not None:
            units = (shape[0], 1) if shape[0] >= _FEWEST_SHOTS else shape
            distances = (2 * self.trajectory[0] / torch.tensor(self.matrix)).norm(dim=-1)
        else:
            units = {1: (1, shape[1]), 2: (shape[0], 1), None: shape}[self._line_axis()]
            distances = radius(units)
        allowed = self.mask & (distances > _KEPT_CENTRE)
        chances = torch.from_numpy(rng.random(units)).expand_as(allowed)
        return allowed & (chances <= chances[allowed].quantile(share)) if allowed.any() else allowed

    def strip(self, rng: Generator, width: int) -> Self:
        """A part of the image along a fully sampled readout, which is a problem of its own."""
        if (axis := self._full_axis()) is None or self.mask.shape[axis] <= width:
            return self
        hybrid = to_image(self.kspace, (axis - 3,))
        brightness = (
            hybrid.abs().square().movedim(axis - 3, 0).flatten(1).sum(1).unfold(0, width, 1).sum(1).double()
        )
        start = int(rng.choice(len(brightness), p=(brightness.sqrt() / brightness.sqrt().sum()).numpy()))
        return replace(
            self,
            kspace=to_kspace(hybrid.narrow(axis - 3, start, width), (axis - 3,)),
            mask=self.mask.narrow(axis, 0, width),
            maps=None if self.maps is None else self.maps.narrow(axis - 3, start, width),
        )

    def _line_axis(self) -> int | None:
        """Along which the samples form lines. An asymmetric echo or zero padding cuts them all short."""
        spans = {1: self.mask[0].any(1), 2: self.mask[0].any(0)}
        if self.mask.sum() < _LEAST_FILL * spans[1].sum() * spans[2].sum():
            return None
        # Centring the echo may have rolled a line round the edge.
        unbroken = [axis for axis, span in spans.items() if (span != span.roll(1)).sum() <= 2]
        return max(unbroken, key=lambda axis: float(spans[axis].float().mean()), default=None)

    def _full_axis(self) -> int | None:
        axes = (axis for axis in (1, 2) if (self.mask == self.mask.narrow(axis, 0, 1)).all())
        return next(axes, None) if self.trajectory is None else None


def cache_measurements(sources: Sources, reading: InputOptions, say: Say) -> list[tuple[Path, Path]]:
    """Each usable plane's scan, and the file beside the slices' cache that `load_measurement` reads."""
    cached: list[tuple[Path, Path]] = []
    for path, scan in sources.undersampled.items():
        before = len(cached)
        for measurement in _measurements(path, scan, reading):
            if isinstance(measurement, InputError):
                sources.listing.pass_over(path, measurement, say)
                del cached[before:]
            else:
                cached.append((path, file := sources.slices.cache.with_name(f"{len(cached)}.pt")))
                with write_errors(file, NO_ROOM), file.open("wb") as stream:
                    torch.save(list(vars(measurement).values()), stream)
    return cached


def _measurements(path: Path, scan: ScanReader, reading: InputOptions) -> Iterator[Measurement | InputError]:
    """A fault of the scan comes last, as a value, so that it is not mistaken for one of the disk."""
    try:
        with blaming(path):
            engine, (reader, maps) = Engine(Settings(frames="alone", device="cpu")), reading.completed(scan)
            planes = map(engine.calibrated, blocks_of(engine, Scan.of_reader(reader), maps))
            for encoding in (
                encode(each, engine.settings.operator_options) for each in planes if each.has_gaps
            ):
                operator, problem = encoding.operator, encoding.problem()
                measured = operator.measured(encoding.samples)
                mask = (measured if measured.ndim == 3 else measured[:, 0]).clone()
                geometry = (getattr(operator, name, None) for name in ("maps", "trajectory", "matrix"))
                yield Measurement(encoding.samples, mask, problem.scale, problem.noise_variance, *geometry)
    except InputError as error:
        yield error


def load_measurement(file: Path) -> Measurement:
    return Measurement(*torch.load(file, weights_only=True))


class UnseenSamples:
    """Reconstructs planes without a few of their samples, which training never sees, and predicts those."""

    what = "error on held-out samples"

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = files

    @staticmethod
    def reserved(measurement: Measurement) -> Tensor:
        return measurement.draw(np.random.default_rng(0), 0.1)

    @torch.no_grad()
    def __call__(self, network: Network, device: torch.device) -> Score:
        solver, errors, pictures = engine_for(network, device).solver_of(None), [], []
        for measurement in map(load_measurement, self.files):
            reserved, measurement = self.reserved(measurement).to(device), measurement.to(device)
            *_, last = solver.iterate_on(measurement.problem(measurement.mask & ~reserved))
            errors.append(10 * measurement.misfit(last.image, reserved).clamp(min=1e-12).log10().item())
            pictures.append((last.image.abs().flatten(0, -3)[0] / measurement.scale).cpu())
        return Score(float(np.mean(errors)), pictures[:PICTURES])

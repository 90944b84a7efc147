"""The paper's tuning protocol: a grid, NMSE averaged over late iterations, and the median over images."""

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError, require
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.evaluation.scoring import read_truth
from vamp_torch.io.readers import open_scan
from vamp_torch.sampling.block import Block
from vamp_torch.settings import Settings
from vamp_torch.settings.tuned import read_settings_file, write_settings_file

Grid = Mapping[str, Sequence[Any]]

_MEASURED_FROM = 35 / 150


def _sigmas(*levels: int) -> list[float]:
    return [level / 255 for level in levels]


# A sigma stands for gamma = 1 / (2 sigma^2): the ADMMs' penalty, or DD-VAMP's first gamma2.
GRIDS: dict[str, Grid] = {
    "pnp-admm": {"sigma": _sigmas(5, 10, 15, 25, 50)},
    "pnp-admm-pr": {"sigma": _sigmas(5, 10, 15, 25, 50)},
    "dd-vamp": {"sigma": _sigmas(25, 50, 100), "zeta": [0.15, 0.3, "stable"]},
    "dd-vamp++": {"sigma": _sigmas(15, 25, 50), "switch": [10, 20, 30], "zeta": [0.15, 0.3, "stable"]},
}


@dataclass(frozen=True)
class KnownProblems:
    """Slices together with their true images."""

    kspace: Tensor  # (slices, H, W), or (slices, coils, H, W)
    mask: Tensor
    truth: Tensor

    @classmethod
    def read(cls, path: Path) -> Self:
        scan = open_scan(path)
        planes, truth = scan.read(0, scan.layout.count), read_truth(path)[0]
        if scan.matrix or truth.shape != planes.mask.shape or not truth.any():
            raise InputError(
                "Tuning needs Cartesian k-space and a true image of its shape, as `simulate` writes."
            )
        filled, kspace = truth.any((1, 2)), planes.kspace if scan.coils > 1 else planes.kspace[:, 0]
        return cls(*(torch.tensor(array[filled]) for array in (kspace, planes.mask, truth)))

    def fingerprint(self) -> str:
        content = b"".join(tensor.contiguous().numpy().tobytes() for tensor in vars(self).values())
        return hashlib.sha256(content).hexdigest()[:12]

    def __getitem__(self, slices: slice) -> "KnownProblems":
        return KnownProblems(self.kspace[slices], self.mask[slices], self.truth[slices])


def trace(problems: KnownProblems, settings: Settings) -> tuple[Tensor, Tensor]:
    """Each slice's NMSE in dB after each iteration, (slices, iterations), and the final images.

    Several coils are scored on magnitudes, since their image has the phase of the estimated maps.
    """
    engine, planes = Engine(settings), Block.of(problems.kspace, problems.mask)
    truth = problems.truth.to(engine.device, torch.complex64)
    curves: list[list[Tensor]] = [[] for _ in truth]

    def watch(start: int, indices: list[int], images: Tensor, _state: object) -> None:
        slices = [start + index for index in indices]
        pair = (images.abs(), truth[slices].abs()) if planes.coils > 1 else (images, truth[slices])
        for index, error in zip(slices, nmse_db(*pair), strict=True):
            curves[index].append(error)

    size = engine.batch_size(planes)
    images = [
        engine.reconstruct(planes[start : start + size], partial(watch, start)).image
        for start in range(0, len(planes), size)
    ]
    # A slice that stopped early keeps its last error.
    whole = [curve + curve[-1:] * (engine.solver.iterations - len(curve)) for curve in curves]
    return torch.stack([torch.stack(curve) for curve in whole]).cpu(), torch.cat(images)


def protocol_score(curves: Tensor, first_iteration: int) -> float:
    """The median over slices, in dB, of the NMSE averaged from `first_iteration` on."""
    averages = (10 ** (curves[:, first_iteration - 1 :] / 10)).mean(1)
    return float(10 * averages.quantile(0.5).log10())


def grid_points(grid: Grid) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def tune(
    problems: KnownProblems,
    settings: Settings,
    grids: Mapping[str, Grid],
    output: Path,
    *,
    first_iteration: int | None = None,
) -> Iterator[tuple[str, dict[str, Any], float]]:
    """Yield each trial's solver, grid point and score, and keep each solver's best options in `output`.

    The file is saved after every trial, and trials that it already holds are not run again.
    """
    data = problems.fingerprint()
    for solver, grid in grids.items():
        best = float("inf")
        for point in grid_points(grid):
            trial = replace(settings, solver=solver, options={**settings.options, **point})
            last = trial.build_solver().iterations
            first = first_iteration or max(1, round(_MEASURED_FROM * last))
            require(first <= last, "The first iteration", first, f"at most {last}")
            record = trial.record() | {"first_iteration": first, "data": data}
            key = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:12]
            known = _saved(output)["trials"].get(key)
            nmse = known["nmse_db"] if known else protocol_score(trace(problems, trial)[0], first)
            content = _saved(output)  # anew, since another run may have added to it during the trial
            content["trials"][key] = record | {"nmse_db": nmse}
            if nmse < best:
                best, content["solvers"][solver] = nmse, record["options"]
                content.setdefault("denoisers", {})[solver] = record["denoiser"]
            write_settings_file(output, content)
            yield solver, point, nmse


def _saved(output: Path) -> dict[str, Any]:
    return {"solvers": {}, "trials": {}} | (read_settings_file(output) if output.exists() else {})

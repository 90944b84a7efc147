"""The paper's tuning protocol: a grid, NMSE averaged over late iterations, and the median over images."""

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError, require
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.evaluation.scoring import read_truth
from vamp_torch.io.checksum import is_intact
from vamp_torch.io.readers import open_scan
from vamp_torch.io.replacing import check_replaceable
from vamp_torch.scan import Scan
from vamp_torch.scan.tensors import on_host
from vamp_torch.settings import Settings
from vamp_torch.settings.tuned import read_settings_file, updating_settings_file
from vamp_torch.solvers import State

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
    """A scan together with the true image of each plane."""

    scan: Scan
    truth: Tensor  # (planes, H, W)

    @classmethod
    def read(cls, path: Path) -> Self:
        reader, truth = open_scan(path), read_truth(path)[0]
        if truth.shape != (reader.layout.count, *reader.layout.image_shape) or not truth.any():
            raise InputError("Tuning needs k-space and a true image of its shape, as `simulate` writes.")
        return cls(Scan.of_reader(reader).load(), torch.tensor(truth))

    @property
    def has_frames(self) -> bool:
        return self.scan.reader().layout.series().shape[1] > 1

    def fingerprint(self) -> str:
        scan, filled = self.scan, self.truth.flatten(1).any(1).numpy()
        of_planes = (scan.kspace, scan.mask, self.truth, scan.reference, scan.trajectory)
        arrays = [on_host(each)[filled] for each in of_planes if each is not None]
        arrays += [scan.noise_covariance] * (scan.noise_covariance is not None)
        arrays += [np.array(scan.shape)] * self.has_frames
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:12]


def trace(problems: KnownProblems, settings: Settings) -> tuple[Tensor, Tensor]:
    """The NMSE in dB after each iteration, (planes, iterations), and the images, without empty planes.

    Several coils are scored on magnitudes, since their image has the phase of the estimated maps.
    """
    engine, has_coils = Engine(settings), problems.scan.shape[-3] > 1
    truth = problems.truth.to(engine.device, torch.complex64)
    curves: list[dict[int, Tensor]] = [{} for _ in truth]

    def watch(planes: list[int], images: Tensor, state: State) -> None:
        pair = (images.abs(), truth[planes].abs()) if has_coils else (images, truth[planes])
        for plane, error in zip(planes, nmse_db(*pair), strict=True):
            curves[plane][state.iteration] = error

    images, _ = solve_scan(engine, problems.scan, watcher=watch)
    filled, longest = problems.truth.flatten(1).any(1), engine.solver_of(None).iterations
    # A plane that stopped early keeps its last error.
    whole = [torch.stack([curve[min(step + 1, len(curve))] for step in range(longest)]) for curve in curves]
    return torch.stack(whole).cpu()[filled], images.image[filled]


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
            trial = replace(settings, solver=solver, options={**(settings.options or {}), **point})
            # Whole, as `recon` will read them from the file.
            options = trial.solver_options("for_series" if problems.has_frames else None)
            trial = replace(trial, options=options)
            last = trial.build_solver().iterations
            first = first_iteration or max(1, round(_MEASURED_FROM * last))
            require(first <= last, "The first iteration", first, f"at most {last}")
            record = trial.record() | {"first_iteration": first, "data": data}
            key = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:12]
            known = read_settings_file(output).get("trials", {}).get(key) if output.exists() else None
            check_replaceable(output, is_intact)  # before the trial, which may be long
            nmse = known["nmse_db"] if known else protocol_score(trace(problems, trial)[0], first)
            with updating_settings_file(output) as content:
                content["trials"][key] = record | {"nmse_db": nmse}
                if nmse < best:
                    best, content["solvers"][solver] = nmse, record["options"]
                    content["denoisers"][solver] = record["denoiser"]
            yield solver, point, nmse

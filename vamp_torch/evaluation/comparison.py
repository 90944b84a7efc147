"""A retrospective study: fully sampled scans are undersampled, solved by several solvers, and scored."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from vamp_torch.engine.checks import flag_messages
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError, ScanWarning
from vamp_torch.evaluation.metrics import Scores, score
from vamp_torch.evaluation.weight_search import LARGEST_WEIGHT, best_weight
from vamp_torch.flags import planes_by_flag
from vamp_torch.io.detect import looks_like_scan
from vamp_torch.io.outputs import is_output
from vamp_torch.io.paths import files_below, is_excluded
from vamp_torch.io.scan import ScanReader
from vamp_torch.jobs.truths import has_lines_in_rows, measured_region
from vamp_torch.jobs.undersampling import undersampled
from vamp_torch.scan import Scan
from vamp_torch.settings import SOLVERS, Settings
from vamp_torch.settings.tuned import read_settings_file
from vamp_torch.simulation.patterns import Undersampling

USUAL_SOLVERS = ("zero-filled", "cg-sense", "l1-wavelet", "dd-vamp++")

Progress = Callable[[str], None]
"""Is told what is being solved, after each block."""


@dataclass(frozen=True)
class Outcome:
    """One solver on one scan under one sampling."""

    sampling: Undersampling
    true_acceleration: float  # measured samples over those that were kept
    solver: str
    weight: float | None
    scores: Scores
    seconds: float


@dataclass(frozen=True)
class Picture:
    """One plane of an outcome. The images are magnitudes."""

    image: np.ndarray
    truth: np.ndarray
    mask: np.ndarray
    aspect: float  # a pixel's height over its width


@dataclass(frozen=True)
class _Run:
    magnitudes: np.ndarray  # (planes, h, w)
    flags: list[int]
    seconds: float


def find_scans(source: Path, exclude: Sequence[str]) -> dict[str, Path]:
    """The file itself, or the files below a folder that may be scans, by their names in the table."""
    if not source.is_dir():
        return {source.name: source}
    files = files_below(source, lambda path: looks_like_scan(path) and not is_output(path))
    names = [name for file in files if not is_excluded(name := file.relative_to(source), exclude)]
    return {name.as_posix(): source / name for name in names}


def settings_for(
    solvers: Sequence[str],
    *,
    denoiser: str | None,
    options: dict[str, Any],
    settings: Path | None,
    **shared: Any,
) -> list[Settings]:
    """Each solver's settings. The denoiser, an option and a tuned file go to the solvers that they suit."""
    tuned = read_settings_file(settings)["solvers"] if settings else {}
    chosen = []
    for solver in dict.fromkeys(solvers):
        plain = Settings(solver=solver, settings=settings if solver in tuned else None, **shared)
        own = {name: value for name, value in options.items() if name in plain.describe_options()}
        chosen.append(
            replace(plain, options=own, denoiser=denoiser if "denoiser" in _keywords(solver) else None)
        )
    unused = [
        f"the option {name!r}" for name in options if all(name not in (each.options or {}) for each in chosen)
    ]
    unused += ["a denoiser"] * bool(denoiser and not any(each.denoiser for each in chosen))
    unused += [f"the settings in {settings}"] * bool(settings and not any(each.settings for each in chosen))
    if unused:
        raise InputError(f"None of the solvers takes {unused[0]}. Leave it out, or add a --solver that does.")
    for each in chosen:
        Engine(each)  # refuses bad values before any scan is solved
    return chosen


def compare_scan(
    name: str,
    scan: ScanReader,
    samplings: Sequence[Undersampling],
    methods: Sequence[Settings],
    progress: Progress,
) -> Iterator[tuple[Outcome, Picture]]:
    """Each method under each sampling, against the root sum of squares that `recon` gives the whole scan."""
    region = measured_region(scan)
    sparse_scans = [_undersampled(scan, region, sampling) for sampling in samplings]
    direct = Settings(solver="zero-filled", device=methods[0].device, batch_size=methods[0].batch_size)
    truth = _run(Scan.of_reader(scan), direct, "the true image", progress).magnitudes
    shown = scan.layout.stack[-1] // 2
    shown = shown if truth[shown].any() else int(truth.sum((1, 2)).argmax())
    _, height, width = scan.layout.steps()
    for sampling, (sparse, true_acceleration) in zip(samplings, sparse_scans, strict=True):
        mask = np.asarray(sparse.reader().read(shown, shown + 1).mask[0])
        for method in methods:
            label = f"{method.solver}, {sampling.pattern} at R = {sampling.acceleration:g}"
            try:
                weight, run, scores = _best_run(sparse, truth, method, label, progress)
            except InputError as error:
                raise InputError(f"{label}: {error}") from error
            messages = list(flag_messages(planes_by_flag(run.flags), method.record()))
            if weight == LARGEST_WEIGHT:
                messages.append(
                    "The largest weight that is tried did best, so this solver gains nothing here."
                )
            for message in messages:
                warnings.warn(f"{name}: {label}: {message}", ScanWarning, 2)
            yield (
                Outcome(sampling, true_acceleration, method.solver_name, weight, scores, run.seconds),
                Picture(run.magnitudes[shown].copy(), truth[shown].copy(), mask, height / width),
            )


def _undersampled(scan: ScanReader, region: torch.Tensor, sampling: Undersampling) -> tuple[Scan, float]:
    """With its true acceleration."""
    sparse, masks = undersampled(Scan.of_reader(scan), region, sampling, along_rows=has_lines_in_rows(scan))
    kept, measured = int(masks.sum()), len(masks) * int(region.sum())
    if not 0 < kept < measured:
        raise InputError(
            f"The pattern {sampling.pattern} at R = {sampling.acceleration:g} keeps all samples or none. "
            "Change --acceleration or --centre-fraction."
        )
    return sparse, measured / kept


def _best_run(
    scan: Scan, truth: np.ndarray, method: Settings, label: str, progress: Progress
) -> tuple[float | None, _Run, Scores]:
    """At the weight of least NMSE, if the solver has a weight and the user has not chosen it."""
    given, usual = method.solver_options().get("weight"), _keywords(method.solver_name).get("weight")
    if usual is None or given is not None:
        run = _run(scan, method, label, progress)
        return given, run, score(run.magnitudes, truth)
    best: list[tuple[_Run, Scores]] = []  # one at a time, since a run holds a whole volume

    def error_at(weight: float) -> float:
        weighted = replace(method, options={**(method.options or {}), "weight": weight})
        run = _run(scan, weighted, f"{label}, weight {weight:.2g}", progress)
        scores = score(run.magnitudes, truth)
        best[:] = [min([*best, (run, scores)], key=lambda each: each[1].nmse)]
        return scores.nmse

    return best_weight(error_at, usual.default), *best[0]


def _run(scan: Scan, settings: Settings, label: str, progress: Progress) -> _Run:
    """As `recon` solves it. The clock covers reading, calibrating and solving, but not loading a network."""
    engine, start = Engine(settings), time.perf_counter()
    progress(label)
    images, _ = solve_scan(engine, scan, progress=lambda share: progress(f"{label}: {share:.0%}"))
    return _Run(images.arrays["reconstruction"].numpy(), images.flags.tolist(), time.perf_counter() - start)


def _keywords(solver: str) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(SOLVERS[solver]).parameters)

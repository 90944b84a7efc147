"""The scans, training runs and compiled solves of `gpu_check`, all made from the demo's head."""

import logging
import platform
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import lightning
import torch
from torch import Tensor
from torch.nn import functional

import vamp_torch
from vamp_torch import Scan, SingleCoil, load_denoiser, load_solver
from vamp_torch.devices import choose_device
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.simulation.scans import SimulatedScan, simulate
from vamp_torch.training import (
    DenoiserDataModule,
    IterateTraining,
    NoiseTraining,
    SampleTraining,
    ScanTraining,
)

Shape = tuple[int, int]
TINY = (24, 24)
TRAININGS = {
    "noise": NoiseTraining,
    "iterates": IterateTraining,
    "scans": ScanTraining,
    "samples": SampleTraining,
}
QUIET = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)

logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)


def describe_machine(name: str, is_rehearsal: bool) -> str:
    device = choose_device(name)
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else "no GPU"
    return (
        f"{device} ({card}), with {torch.get_num_threads()} CPU threads. "
        f"vamp-torch {vamp_torch.__version__}, torch {torch.__version__}, Python {platform.python_version()}."
        + " This is a rehearsal on tiny scans, so its times mean nothing."
        * is_rehearsal
    )


def heads(shape: Shape, count: int = 1) -> Tensor:
    """Each is a little shifted, so that no two slices or frames are the same."""
    head = functional.interpolate(head_slice()[None], shape, mode="bilinear", antialias=True)[0]
    return torch.cat([head.roll(shift, 1) for shift in range(count)])


def simulated(shape: Shape, count: int = 1, **options: Any) -> SimulatedScan:
    """Lines are a lattice, because the equispaced ones need the package fastmri."""
    lines = (
        {} if "pattern" in options else {"pattern": "lattice", "centre_fraction": max(0.08, 10 / shape[1])}
    )
    return simulate(heads(shape, count), **{"phase": "random", "acceleration": 2} | lines | options)


def scan_on(device: str, made: SimulatedScan, **keywords: Any) -> Scan:
    mask, points = (None if each is None else each.to(device) for each in (made.mask, made.trajectory))
    matrix = None if points is None else tuple(made.image.shape[1:])
    axes = "tchw" if made.is_series else None
    return Scan(made.kspace.to(device), mask, trajectory=points, matrix=matrix, axes=axes, **keywords)


def folded_scan_on(device: str, shape: Shape) -> Scan:
    """The head is wider than the field of view, so it takes two sets of maps."""
    rows, columns = shape
    views = to_image(simulated((rows, 2 * columns), coils=8, acceleration=1).kspace)
    mask = line_mask(columns, 2, pattern="lattice", centre_fraction=0.5)
    return Scan((to_kspace(views[..., :columns] + views[..., columns:]) * mask).to(device), mask)


@contextmanager
def refusing_to_wait(device: str) -> Iterator[None]:
    """In the body, any operation that waits for a GPU raises an error."""
    with ExitStack() as undo:
        if torch.device(device).type == "cuda":
            torch.cuda.set_sync_debug_mode("error")
            undo.callback(torch.cuda.set_sync_debug_mode, "default")
        yield


def fit(kind: str, device: str, is_rehearsal: bool, callback: lightning.Callback, **options: Any) -> None:
    """Fine-tunes a shipped network, on the same batches whatever the device."""
    name = "dncnn" if kind == "noise" else "small-unet" if is_rehearsal else "unet"
    module, where = TRAININGS[kind](load_denoiser(name)), torch.device(device)
    module.tests_last_weights = not is_rehearsal
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rate = 1 if kind == "scans" else 2
        made = (
            simulated(TINY, acceleration=rate)
            if is_rehearsal
            else simulated((192, 192), coils=4, acceleration=rate)
        )
        made.save(path := Path(folder, "scan.h5"))
        if is_rehearsal:
            module.PATCH_SHAPES = ((16, 16),)
        data = DenoiserDataModule(path, batch_size=1 if is_rehearsal else module.BATCH_SIZE, workers=0)
        devices = [where.index] if where.index else 1
        trainer = lightning.Trainer(
            accelerator=where.type, devices=devices, callbacks=callback, **QUIET, **options
        )
        with mock.patch("vamp_torch.simulation.sampling.line_mask", _lines_without_fastmri):
            trainer.fit(module, data)


def _lines_without_fastmri(width: int, acceleration: float, *, pattern: str, **options: Any) -> Tensor:
    """Training on iterates draws a few of its masks with that package, which the machine may lack."""
    return line_mask(width, acceleration, **options)


def _shrink(noisy: Tensor, _sigma: Tensor) -> Tensor:
    return 0.9 * noisy


def eager_and_compiled(
    device: str, made: SimulatedScan, is_rehearsal: bool, **keywords: Any
) -> list[Callable[[], Tensor]]:
    """The `fast` preset's `run` on a scan of one coil. On CUDA the compiled one replays a graph."""
    cheap = {"denoiser": _shrink, "options": {"iterations": 1}}
    solver = load_solver("fast", **cheap if is_rehearsal else keywords).to(device)
    problem = solver.prepare(made.kspace.to(device), SingleCoil(made.mask))
    how = {"backend": "eager"} if is_rehearsal else {"mode": "reduce-overhead"}

    def solve_with(run: Callable[..., Any]) -> Callable[[], Tensor]:
        def solve() -> Tensor:
            torch.compiler.cudagraph_mark_step_begin()
            return run(problem).image.cpu()

        return solve

    return [solve_with(solver.run), solve_with(torch.compile(solver.run, fullgraph=True, **how))]

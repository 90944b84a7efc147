"""Slices per second and peak memory on 128 x 128 slices. Run `gpu_check` on a GPU first."""

import argparse
import itertools
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from support import Case, header, row, runner, seconds

from vamp_torch import SingleCoil, load_solver
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.devices import choose_device
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.simulation.scans import simulate, square_at_resolution

REFERENCE_CALLS = 270


def peak_megabytes(device: torch.device) -> float:
    """Of the GPU's allocations, or else of the whole process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss also counts the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes, on macOS


def measure(settings: dict[str, Any]) -> tuple[float, float]:
    count = settings["batch_size"]
    scan = simulate(square_at_resolution(head_slice(), 128).expand(count, -1, -1))
    case = Case(scan.kspace[:, None], scan.mask.expand(scan.image.shape), scan.image)
    return seconds(runner(case, **settings), 3 if count < 16 else 1) / count, peak_megabytes(
        settings["device"]
    )


def compiled_solve(device: torch.device, count: int) -> None:
    """The fast preset's `run` alone, without the engine. On CUDA the compiled one replays a graph."""
    scan = simulate(square_at_resolution(head_slice(), 128).expand(count, -1, -1))
    solver = load_solver("fast").to(device)
    problem = solver.prepare(scan.kspace.to(device), SingleCoil(scan.mask))
    compiled = torch.compile(
        solver.run, fullgraph=True, mode="reduce-overhead" if device.type == "cuda" else None
    )
    header(f"`fast` on a batch of {count}", "Slices/s", "First call, s", "Beside eager, dB")
    expected = solver.run(problem).image.cpu()
    for name, run in (("Eager", solver.run), ("Compiled", compiled)):

        def solve(run: Any = run) -> torch.Tensor:
            torch.compiler.cudagraph_mark_step_begin()
            return run(problem).image.cpu()

        first = seconds(solve, 1, warm_up=False)
        difference = nmse_db(solve(), expected).max()  # this call records the graph
        row(name, f"{count / seconds(solve, 5):.1f}", f"{first:.1f}", f"{difference:.0f}")


def reference_seconds(device: torch.device) -> float:
    """The paper's budget: calls of a 17 x 64 DnCNN in fp32, with batch norm folded and channels last."""
    denoiser = TunedNetwork(BinnedDnCNN(bins=(0, 500), parts=1), "fp32").to(device)
    image = torch.rand(1, 128, 128, device=device)
    return REFERENCE_CALLS * seconds(lambda: denoiser(image, 0.1).cpu(), 9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--preset", default="quality")
    parser.add_argument("--solvers", nargs="+", default=["dd-vamp++", "pnp-admm"])
    parser.add_argument("--batch-sizes", nargs="+", type=int, default=[1, 4, 16])
    parser.add_argument("--precisions", nargs="+", default=["fp32", "auto"])
    parser.add_argument("--no-compile", action="store_true", help="compiling takes some minutes")
    arguments = parser.parse_args()
    device = choose_device(arguments.device)
    reference = reference_seconds(device)
    print(f"{REFERENCE_CALLS} fp32 calls of a 17 x 64 DnCNN take {reference:.1f} s on {device}.")
    header("Solver", "Batch", "Precision", "Slices/s", "Share of those calls", "Peak memory, MB")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:  # a process's peak memory never comes down
        for solver, size, precision in itertools.product(
            arguments.solvers, arguments.batch_sizes, arguments.precisions
        ):
            settings = {
                "solver": solver,
                "batch_size": size,
                "precision": precision,
                "preset": arguments.preset,
            }
            time, memory = fresh.submit(measure, settings | {"device": device}).result()
            row(solver, size, precision, f"{1 / time:.1f}", f"1/{reference / time:.0f}", f"{memory:.0f}")
    if not arguments.no_compile:
        compiled_solve(device, max(arguments.batch_sizes))


if __name__ == "__main__":
    main()

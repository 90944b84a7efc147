"""Time beside BART on what users run, calibration included: 15 coils of 320 x 368, real scans, and start-up.

BART has its best weight and its faster thread count. Each time is the least of four, all in this one run.
"""

import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import h5py
import torch
from bart import bart, best_weight, pics
from matplotlib.figure import Figure
from support import METHODS, RESULTS, Case, cached, header, parser_with_data, row, runner
from torch.nn import functional

from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.figures import save_figure
from vamp_torch.simulation.scans import simulate

PROBLEMS = {
    "brain_8coil": 1,
    "folded_8coil_r2": 2,
    "folded_8coil_r4": 2,
    "mprage_4coil_lines": 1,
    "mprage_4coil_points": 1,
}  # with BART's sets
ITERATIONS, CLOSE = (10, 20, 30, 50, 100), 0.1  # dB
THREADS, REPEATS = {1, torch.get_num_threads()}, 4


def least_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=REPEATS))


def fifteen_coils() -> Case:
    image = functional.interpolate(head_slice()[None], (320, 368), mode="bicubic")[0]
    scan = simulate(image, coils=15, pattern="equispaced", phase="random", snr=30)
    return Case(scan.kspace, scan.mask.expand(scan.image.shape), scan.image.abs())


def bart_seconds(kspace: torch.Tensor, sets: int, weight: float, iterations: int, threads: int) -> float:
    kspace, compressing = bart("cc -p8", kspace, threads=threads) if len(kspace) > 8 else (kspace, 0)
    maps, calibrating = bart(f"ecalib -m{sets}", kspace, threads=threads)
    maps = maps.unflatten(0, (sets, -1))
    return compressing + calibrating + pics(kspace, maps, weight, iterations=iterations, threads=threads)[1]


def bart_at_its_quickest(name: str, case: Case, sets: int) -> tuple[float, int, float]:
    """The weight, the fewest iterations that come close to the error of 100, and their error."""

    def search() -> tuple[float, int, float]:
        maps = bart(f"ecalib -m{sets}", case.kspace[0])[0].unflatten(0, (sets, -1))

        def error(weight: float, iterations: int = ITERATIONS[-1]) -> float:
            return case.median_nmse(pics(case.kspace[0], maps, weight, iterations=iterations)[0][None])

        weight, best = best_weight(error)
        return next(
            (weight, count, found) for count in ITERATIONS if (found := error(weight, count)) < best + CLOSE
        )

    return cached(["BART's quickest", name], search)


def real_scans(data: Path) -> None:
    header(
        "Scan",
        "BART, dB",
        "Iterations",
        "Seconds",
        *(f"`{method}`, {what}" for method in METHODS for what in ("dB", "s")),
    )
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, sets in PROBLEMS.items():
        case = Case.read(data, name)
        weight, count, error = bart_at_its_quickest(name, case, sets)
        points = [
            (min(bart_seconds(case.kspace[0], sets, weight, count, n) for n in [*THREADS] * REPEATS), error)
        ]
        runs = [runner(case, **settings, device="cpu") for settings in METHODS.values()]
        points += [(least_seconds(run), case.median_nmse(run())) for run in runs]
        cells = [cell for time, nmse in points for cell in (f"{nmse:.1f}", f"{time:.2f}")]
        row(name, cells[0], count, *cells[1:])
        axes.plot(*zip(*points, strict=True), color="0.8", zorder=0)
        axes.annotate(name, points[0], (6, 3), textcoords="offset points", fontsize=8)
        for point, label, colour in zip(points, ("BART", *METHODS), ("C0", "C3", "C1", "C2"), strict=True):
            axes.plot(*point, "o", color=colour, label=label if name == next(iter(PROBLEMS)) else None)
    axes.set(xlim=0, xlabel="seconds per slice on a CPU, with calibration", ylabel="NMSE (dB)")
    axes.set_title("Real multi-coil scans. Lower left is better.", fontsize=10)
    axes.legend()
    axes.grid(alpha=0.3)
    save_figure(figure, RESULTS / "real_scans.png")


def start_up(data: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(scan := Path(folder, "scan.h5"), "w") as file:
            file["kspace"] = Case.read(data, "knee_real").kspace[0].numpy()
        commands = (["-m", "vamp_torch", "recon", scan, "-o", Path(folder, "out.h5")], ["-c", "import torch"])
        ours, bare = (
            least_seconds(lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True))
            for c in commands
        )
    return ours / bare


def main() -> None:
    data, case = parser_with_data(__doc__).parse_args().data, fifteen_coils()
    peer = min(bart_seconds(case.kspace[0], 1, 0.004, 30, threads) for threads in [*THREADS] * REPEATS)
    times = {
        name: least_seconds(runner(case, **settings, device="cpu")) for name, settings in METHODS.items()
    }
    header("Check", "Ratio")
    for name, time in times.items():
        row(
            f"15 coils of 320 x 368: `{name}` ({time:.2f} s) over BART with 30 iterations ({peer:.2f} s)",
            f"{time / peer:.2f}",
        )
    for preset in ("fast", "quality"):
        with_map = least_seconds(runner(case, preset=preset, device="cpu", error_map=True))
        row(f"The same: `{preset} --error-map` over `{preset}`", f"{with_map / times[preset]:.2f}")
    row('`recon` of one small slice over `python -c "import torch"`', f"{start_up(data):.2f}")
    real_scans(data)


if __name__ == "__main__":
    main()

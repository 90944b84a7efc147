"""Time beside BART on what users run, calibration included: 15 coils of 320 x 368, real scans and the knees.

BART has its best weight and its faster thread count. The methods take turns, so that a machine whose speed
drifts treats them alike, and each time is the least of four. Start-up and a busy machine come last.
"""

import statistics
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
from support import (
    METHODS,
    RESULTS,
    Case,
    cached,
    eight_coil_case,
    header,
    one_coil_case,
    parser_with_data,
    recon,
    row,
    runner,
)

from vamp_torch.evaluation.figures import save_figure
from vamp_torch.jobs.describe import describe_machine

PROBLEMS = {
    "brain_8coil": 1,
    "folded_8coil_r2": 2,
    "folded_8coil_r4": 2,
    "mprage_4coil_lines": 1,
    "mprage_4coil_points": 1,
}  # with BART's sets
ITERATIONS, CLOSE = (10, 20, 30, 50, 100), 0.1  # dB
THREADS, REPEATS = {1, torch.get_num_threads()}, 4


Timer = Callable[[], float]  # does some work, and gives its seconds


def timer(work: Callable[[], object]) -> Timer:
    return lambda: timeit.timeit(work, number=1)


def least_seconds(timers: dict[str, Timer]) -> dict[str, float]:
    rounds = [{name: each() for name, each in timers.items()} for _ in range(REPEATS)]
    return {name: min(times[name] for times in rounds) for name in timers}


def multi_coil_cases(data: Path | None) -> dict[str, Case]:
    return {name: Case.read(data, name) for name in PROBLEMS} if data else dict([eight_coil_case(None)])


def bart_timer(kspace: torch.Tensor, sets: int, weight: float, iterations: int) -> Timer:
    def seconds(threads: int) -> float:
        few, compressing = bart("cc -p8", kspace, threads=threads) if len(kspace) > 8 else (kspace, 0)
        maps, calibrating = bart(f"ecalib -m{sets}", few, threads=threads)
        maps = maps.unflatten(0, (sets, -1))
        return compressing + calibrating + pics(few, maps, weight, iterations=iterations, threads=threads)[1]

    return lambda: min(map(seconds, THREADS))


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


def multi_coil(cases: dict[str, Case]) -> None:
    columns = (f"`{method}`, {what}" for method in METHODS for what in ("dB", "s"))
    header("Scan", "BART, dB", "Iterations", "Seconds", *columns)
    ratios: dict[str, list[float]] = {method: [] for method in METHODS}
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, case in cases.items():
        sets = PROBLEMS.get(name, 1)
        weight, count, error = bart_at_its_quickest(name, case, sets)
        runs = {method: runner(case, **settings, device="cpu") for method, settings in METHODS.items()}
        peer = {"BART": bart_timer(case.kspace[0], sets, weight, count)}
        times = least_seconds(peer | {method: timer(run) for method, run in runs.items()})
        points = [(times["BART"], error), *((times[each], case.median_nmse(runs[each]())) for each in runs)]
        for method in METHODS:
            ratios[method].append(times[method] / times["BART"])
        cells = [cell for time, nmse in points for cell in (f"{nmse:.1f}", f"{time:.2f}")]
        row(name, cells[0], count, *cells[1:])
        axes.plot(*zip(*points, strict=True), color="0.8", zorder=0)
        axes.annotate(name, points[0], (6, 3), textcoords="offset points", fontsize=8)
        for point, label, colour in zip(points, ("BART", *METHODS), ("C0", "C3", "C1", "C2"), strict=True):
            axes.plot(*point, "o", color=colour, label=label if name == next(iter(cases)) else None)
    axes.set(xlim=0, xlabel="seconds per slice on a CPU, with calibration", ylabel="NMSE (dB)")
    axes.set_title("Multi-coil scans. Lower left is better.", fontsize=10)
    axes.legend()
    axes.grid(alpha=0.3)
    save_figure(figure, RESULTS / "real_scans.png")
    header("Over BART", "Median", "Worst")
    for method, values in ratios.items():
        row(f"`{method}`", f"{statistics.median(values):.2f}", f"{max(values):.2f}")


def scanner_size() -> None:
    case = Case.simulated((320, 368), coils=15, pattern="equispaced", phase="random", snr=30)
    choices = METHODS | {
        f"{each} --error-map": {"preset": each, "error_map": True} for each in ("fast", "quality")
    }
    runs = {name: runner(case, **settings, device="cpu") for name, settings in choices.items()}
    peer = {"BART": bart_timer(case.kspace[0], 1, 0.004, 30)}
    times = least_seconds(peer | {name: timer(run) for name, run in runs.items()})
    header("15 coils of 320 x 368", "Seconds", "Over BART with 30 iterations", "NMSE, dB")
    for name, time in times.items():
        error = f"{case.median_nmse(runs[name]()):.1f}" if name in runs else ""
        row(name, f"{time:.2f}", f"{time / times['BART']:.2f}", error)


def one_coil(problem: str, case: Case) -> None:
    def peer(threads: int) -> float:
        times = (pics(kspace, None, 0.004, real=True, threads=threads)[1] for kspace in case.kspace[:5])
        return len(case) * statistics.median(times)

    ours = {name: timer(runner(case, **each, real=True, device="cpu")) for name, each in METHODS.items()}
    times = least_seconds({"BART": lambda: min(map(peer, THREADS))} | ours)
    header(problem, "Seconds for a slice", "Over BART with 100 iterations")
    for name, time in times.items():
        row(name, f"{time / len(case):.3f}", f"{time / times['BART']:.2f}")


def start_up(case: Case) -> float:
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(scan := Path(folder, "scan.h5"), "w") as file:
            file["kspace"] = case.kspace[0].numpy()

        def python(*arguments: object) -> Timer:
            return timer(
                lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            )

        ours = python("-m", "vamp_torch", "recon", scan, "-o", Path(folder, "out.h5"))
        times = least_seconds({"ours": ours, "bare": python("-c", "import torch")})
    return times["ours"] / times["bare"]


def busy_machine(cases: dict[str, Case]) -> float:
    """`recon` of the scans, twice over, without start-up. Another process spins on half of the cores."""

    def folder_run(rivals: int) -> float:
        spinning = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(rivals)]
        try:
            with tempfile.TemporaryDirectory() as output:
                return timer(
                    lambda: recon(Path(folder), Path(output), "--preset", "fast", "--device", "cpu")
                )()
        finally:
            for process in spinning:
                process.kill()
                process.wait()

    with tempfile.TemporaryDirectory() as folder:
        for index, case in enumerate([*cases.values()] * 2):
            with h5py.File(Path(folder, f"{index}.h5"), "w") as file:
                file["kspace"], file["mask"] = case.kspace.numpy(), case.mask[0].numpy()
        times = least_seconds({"quiet": lambda: folder_run(0), "busy": lambda: folder_run(max(THREADS) // 2)})
    return times["busy"] / times["quiet"]


def main() -> None:
    data = parser_with_data(__doc__, optional=True).parse_args().data
    cases, (problem, slices) = multi_coil_cases(data), one_coil_case(data)
    print(describe_machine()["precision"])
    scanner_size()
    multi_coil(cases)
    one_coil(problem, slices)
    header("Check", "Ratio")
    row('`recon` of one small slice over `python -c "import torch"`', f"{start_up(slices):.2f}")
    row(
        "`recon` of a folder while half of the cores are taken, over the quiet time",
        f"{busy_machine(cases):.2f}",
    )


if __name__ == "__main__":
    main()

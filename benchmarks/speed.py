"""NMSE against time on real-valued slices and on eight coils, for our presets and every peer.

Errors are medians over all slices and are cached. Times are per slice, without start-up, and never cached.
"""

import statistics
from pathlib import Path

import torch
from bart import bart, best_weight, pics
from matplotlib.figure import Figure
from python_peers import deepinv_admm, sigpy_l1_wavelet
from support import (
    METHODS,
    RESULTS,
    Case,
    cached,
    cached_trace,
    eight_coil_case,
    header,
    one_coil_case,
    parser_with_data,
    row,
    runner,
    seconds,
)
from torch.utils.flop_counter import FlopCounterMode

from vamp_torch import load_denoiser
from vamp_torch.evaluation.figures import save_figure
from vamp_torch.evaluation.tuning import KnownProblems
from vamp_torch.settings import Settings

Point = tuple[float, float]  # seconds per slice, and NMSE in dB

ADMM_SIGMA, ADMM_ITERATIONS = 15 / 255, 40
CPU = {"device": "cpu"}


def ours(case: Case, **settings: object) -> Point:
    run = runner(case, **settings, **CPU)
    return seconds(run) / len(case), case.median_nmse(run())


def bart_one_coil(problem: str, case: Case, iterations: int) -> Point:
    def error(weight: float) -> float:
        images = [pics(kspace, None, weight, real=True, iterations=iterations)[0] for kspace in case.kspace]
        return case.median_nmse(torch.stack(images))

    weight, nmse = cached(["bart", problem, iterations], lambda: best_weight(error))
    times = (
        statistics.median(
            pics(k, None, weight, real=True, iterations=iterations, threads=n)[1] for k in case.kspace[:5]
        )
        for n in {1, torch.get_num_threads()}
    )
    return min(times), nmse


def bart_several_coils(problem: str, case: Case) -> Point:
    maps, _ = bart("ecalib -m1", case.kspace[0])
    weight, nmse = cached(
        ["bart", problem],
        lambda: best_weight(lambda w: case.median_nmse(pics(case.kspace[0], maps, w)[0][None])),
    )
    times = (
        bart("ecalib -m1", case.kspace[0], threads=n)[1] + pics(case.kspace[0], maps, weight, threads=n)[1]
        for n in [1, torch.get_num_threads()] * 2
    )
    return min(times), nmse


def one_coil(problem: str, case: Case) -> dict[str, Point]:
    points = {f"vamp-torch, {name}": ours(case, **method, real=True) for name, method in METHODS.items()}
    points["vamp-torch, l1-wavelet"] = ours(case, solver="l1-wavelet", real=True)
    points |= {f"BART, {steps} iterations": bart_one_coil(problem, case, steps) for steps in (100, 30)}
    weight, nmse = cached(
        ["sigpy", problem], lambda: best_weight(lambda w: case.median_nmse(sigpy_l1_wavelet(case, w)))
    )
    points["SigPy"] = seconds(lambda: sigpy_l1_wavelet(case[:1], weight)), nmse
    return points


def with_the_papers_networks(data: Path, knees: Case) -> dict[str, Point]:
    stack = {"preset": "paper", "denoiser": data / "toolbox", "real": True}
    images = cached_trace(KnownProblems.read(data / "problems" / "knee_real.h5"), Settings(**stack))[1]
    time = seconds(runner(knees[:1], **stack, **CPU, precision="fp32"), 1, warm_up=False)
    admm = deepinv_admm(data / "toolbox", ADMM_SIGMA, ADMM_ITERATIONS)
    error = cached(["deepinv"], lambda: knees.median_nmse(admm(knees)))
    return {
        "The paper's stack, fp32": (time, knees.median_nmse(images)),
        "DeepInverse": (seconds(lambda: admm(knees[:1]), 2), error),
    }


def our_admm_seconds(toolbox: Path, knees: Case, precision: str) -> float:
    """The work that DeepInverse is timed on."""
    admm = {"solver": "pnp-admm", "iterations": ADMM_ITERATIONS, "options": {"sigma": ADMM_SIGMA}}
    return seconds(runner(knees[:1], **admm, **CPU, denoiser=toolbox, real=True, precision=precision), 2)


def report_denoiser_efficiency() -> None:
    """The default denoiser's arithmetic per second in float32, beside that of a large matrix product."""
    denoiser, images = load_denoiser(precision="fp32"), torch.randn(4, 128, 128, dtype=torch.complex64)
    with FlopCounterMode(display=False) as counter:
        denoiser(images, 0.1)
    work, matrix = (
        counter.get_total_flops() / 1e9,
        torch.randn(2048, 2048),
    )
    rate = work / seconds(lambda: denoiser(images, 0.1), 21)
    best = 2 * 2048**3 / 1e9 / seconds(lambda: matrix @ matrix, 7)
    print(f"\nThe denoiser does {work / len(images):.2f} GFLOP a call at {rate:.0f} GFLOP/s,", end=" ")
    print(f"{rate / best:.0%} of a matrix product's {best:.0f}.")


def draw(problem: str, points: dict[str, Point], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, (time, nmse) in points.items():
        axes.plot(time, nmse, "o", color="C3" if name.startswith("vamp-torch") else "C0")
        axes.annotate(name, (time, nmse), (6, 3), textcoords="offset points", fontsize=9)
    axes.set(xscale="log", xlabel="seconds per 128 x 128 slice, on a CPU", ylabel="median NMSE (dB)")
    axes.set_xlim(right=12 * max(time for time, _ in points.values()))
    axes.set_title(f"{problem} at R = 4. Lower left is better.", fontsize=10)
    axes.grid(alpha=0.3)
    save_figure(figure, path)


def main() -> None:
    data = parser_with_data(__doc__, optional=True).parse_args().data
    (problem, slices), (head_problem, head) = one_coil_case(data), eight_coil_case(data)
    points = one_coil(problem, slices) | (with_the_papers_networks(data, slices) if data else {})
    draw(problem, points, RESULTS / "speed.png")
    points |= {
        f"Eight coils: vamp-torch, {preset}": ours(head, preset=preset) for preset in ("quality", "fast")
    }
    points["Eight coils: BART"] = bart_several_coils(head_problem, head)
    header(f"Method, on {problem} and {head_problem}", "Seconds per slice", "NMSE, dB")
    for name, (time, nmse) in points.items():
        row(name, f"{time:.3g}", f"{nmse:.1f}")

    times = {name: time for name, (time, _) in points.items()}
    for precision in ("auto", "fp32") if data else ():
        times[f"Our PnP-ADMM, precision {precision}"] = our_admm_seconds(data / "toolbox", slices, precision)
    header("Ours", "Peer", "Times faster")
    for one, peer in [
        ("vamp-torch, quality", "The paper's stack, fp32"),
        ("vamp-torch, fast", "BART, 100 iterations"),
        ("vamp-torch, small-unet", "BART, 100 iterations"),
        ("vamp-torch, fast", "BART, 30 iterations"),
        ("Eight coils: vamp-torch, fast", "Eight coils: BART"),
        ("Our PnP-ADMM, precision auto", "DeepInverse"),
        ("Our PnP-ADMM, precision fp32", "DeepInverse"),
    ]:
        if peer in times:
            row(one, peer, f"{times[peer] / times[one]:.1f}")
    report_denoiser_efficiency()


if __name__ == "__main__":
    main()

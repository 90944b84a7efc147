"""The paper's experiment: tune on tune_real, test on knee_real, and draw its figures, for lines and points.

It resumes, and writes to results/paper. Our DnCNN does the tuning, and the toolbox's gets those settings.
"""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import torch
from matplotlib.figure import Figure
from support import RESULTS, cached, cached_trace, decibels, header, parser_with_data, row
from torch import Tensor

from vamp_torch.evaluation.figures import save_figure, show_curves, show_image
from vamp_torch.evaluation.metrics import nmse_db, score
from vamp_torch.evaluation.tuning import GRIDS, KnownProblems, tune
from vamp_torch.operators import SingleCoil
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate

Traces = dict[str, tuple[Tensor, Tensor]]

UNTUNED = ("bm3d-amp-mri", "vd-amp")
PANELS = ("pnp-admm", "pnp-admm-pr", "bm3d-amp-mri", "dd-vamp", "dd-vamp++")
RIVALS = ("pnp-admm", "dd-vamp++")  # the paper's winner and its closest rival
MILESTONES = (10, 35, 150)


def with_point_mask(problems: KnownProblems) -> KnownProblems:
    scan = simulate(problems.truth, pattern="points")
    return KnownProblems(Scan(scan.kspace, scan.mask), problems.truth)


def some_of(problems: KnownProblems, slices: slice) -> KnownProblems:
    kspace, mask = as_tensors(problems)
    return KnownProblems(Scan(kspace[slices], mask[slices]), problems.truth[slices])


def as_tensors(problems: KnownProblems) -> tuple[Tensor, Tensor]:
    """The one coil's k-space, and its mask."""
    return torch.as_tensor(problems.scan.kspace)[:, 0], torch.as_tensor(problems.scan.mask)


def compare(title: str, problems: KnownProblems, methods: dict[str, Settings]) -> Traces:
    steps = [step for step in MILESTONES if step < methods["dd-vamp++"].iterations] + [
        methods["dd-vamp++"].iterations
    ]
    header(f"{title}, {len(problems.truth)} slices", *(f"Iteration {step}" for step in steps))
    traces = {}
    for name, settings in methods.items():
        traces[name] = cached_trace(problems, settings)
        row(name, *decibels(traces[name][0].quantile(0.5, 0)[np.array(steps) - 1].tolist()))
    return traces


def with_true_noise(path: Path, problems: KnownProblems, settings: Settings) -> Tensor:
    """Each slice's last NMSE in dB when the solver is told the noise variance, as it is in the paper."""
    with h5py.File(path) as file, torch.no_grad():
        variance = torch.from_numpy(file["noise_variance"][()])
        kspace, mask = as_tensors(problems)
        images = settings.build_solver()(kspace, SingleCoil(mask, real=True), noise_variance=variance)
    return nmse_db(images, problems.truth.real)


def summarise(endings: dict[str, Tensor]) -> None:
    header("Knees, our DnCNN, at the end", "Median", "Mean", "Slices on which it beats `pnp-admm`")
    for name, errors in endings.items():
        wins = int((errors < endings["pnp-admm"]).sum())
        row(name, f"{errors.quantile(0.5):.2f}", f"{errors.mean():.2f}", wins)


def draw_masks(masks: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    for axes, (name, mask) in zip(figure.subplots(1, len(masks)), masks.items(), strict=True):
        show_image(axes, mask.float(), f"{name}, R = {1 / mask.float().mean():.1f}", 1)
    save_figure(figure, path)


def draw_curves(experiments: dict[str, Traces], path: Path) -> None:
    figure = Figure(figsize=(9.2, 7.4), layout="constrained")
    for axes, (title, traces) in zip(figure.subplots(2, 2).flat, experiments.items(), strict=True):
        show_curves(
            axes, {name: curves.quantile(0.5, 0).tolist() for name, (curves, _) in traces.items()}, title
        )
        for line in axes.lines:  # one colour for each solver, in every panel
            line.set_color(f"C{[*GRIDS, *UNTUNED].index(line.get_label())}")
        axes.legend(fontsize=8)
        axes.set_ylim(top=-8)
    save_figure(figure, path)


def draw_images(truth: Tensor, traces: Traces, path: Path) -> None:
    index = len(truth) // 2
    figure, peak = Figure(figsize=(9, 6.4), layout="constrained"), truth[index].abs().max().item()
    first, *panels = figure.subplots(2, 3).flat
    show_image(first, truth[index], "original", peak)
    for axes, name in zip(panels, PANELS, strict=True):
        image = traces[name][1][index].to(torch.complex64)
        scores = score(image[None].numpy(), truth[index][None].numpy())
        show_image(axes, image, f"{name}: {scores.median_nmse_db:.1f} dB, SSIM {scores.ssim:.3f}", peak)
    save_figure(figure, path)


def draw_levels(problems: KnownProblems, settings: Settings, path: Path) -> None:
    """The error that DD-VAMP++ predicts in its denoiser's input, beside the true one."""
    solver = settings.build_solver()
    kspace, mask = as_tensors(problems)
    problem = solver.prepare(kspace, SingleCoil(mask, real=True))
    predicted, true = [], []
    with torch.no_grad():
        for state in solver.iterate_on(problem):
            predicted.append((2 * state.gamma1).rsqrt())
            true.append((state.r1 - problems.truth.real).square().mean((1, 2)).sqrt())
    figure = Figure(figsize=(4.6, 4), layout="constrained")
    axes, steps = figure.subplots(), range(1, len(true) + 1)
    for label, levels in {"predicted": predicted, "true": true}.items():
        least, median, most = (255 * torch.stack(levels) / problem.scale).quantile(
            torch.tensor([0, 0.5, 1]), 1
        )
        axes.plot(steps, median, label=f"{label}: median {median[-1]:.1f} at the end")
        axes.fill_between(steps, least, most, alpha=0.2)
    axes.axvline(solver.switch + 0.5, color="gray", linestyle=":", label="switch to DD-VAMP")
    axes.set(xlabel="iteration", ylabel="RMS error of the denoiser's input, times 255", yscale="log")
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize=8)
    save_figure(figure, path)


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--quick", action="store_true", help="two slices of each set and 40 iterations")
    parser.add_argument("--point-slices", type=int, help="test point masks on only this many slices")
    parser.add_argument("--no-tuning", action="store_true", help="take the settings of `--preset paper`")
    arguments = parser.parse_args()
    # Both are the point of the experiment: VD-AMP on lines, and settings carried over to the toolbox.
    warnings.filterwarnings("ignore", ".*(made for point masks|was tuned with)")
    folder = RESULTS / ("paper-quick" if arguments.quick else "paper")
    paths = [arguments.data / "problems" / f"{name}.h5" for name in ("tune_real", "knee_real")]
    tuning, test = map(KnownProblems.read, paths)
    if arguments.quick:
        tuning, test = some_of(tuning, slice(7, None, 15)), some_of(test, slice(6, None, 7))
    base = Settings(preset="paper", real=True, iterations=40 if arguments.quick else 150)

    header("Solver", "Grid point", "Protocol's NMSE")
    for solver, point, nmse in tune(
        tuning, base, {} if arguments.no_tuning else GRIDS, folder / "settings.json"
    ):
        shown = (
            f"sigma {255 * value:.0f}/255" if name == "sigma" else f"{name} {value}"
            for name, value in point.items()
        )
        row(solver, ", ".join(shown), f"{nmse:.2f}")

    chosen_by_tuning = None if arguments.no_tuning else folder / "settings.json"
    tuned = {solver: replace(base, solver=solver, settings=chosen_by_tuning) for solver in GRIDS}
    methods = tuned | {solver: replace(base, solver=solver) for solver in UNTUNED}
    toolbox = {name: replace(tuned[name], denoiser=arguments.data / "toolbox") for name in RIVALS}
    points = some_of(with_point_mask(test), slice(arguments.point_slices))
    experiments = {
        title: compare(title, problems, chosen)
        for title, problems, chosen in [
            ("Tuning set, our DnCNN", tuning, tuned),
            ("Knees, our DnCNN", test, methods),
            ("Knees, point mask, our DnCNN", points, methods),
            ("Knees, the toolbox's DnCNN", test, toolbox),
        ]
    }
    endings = {name: curves[:, -1] for name, (curves, _) in experiments["Knees, our DnCNN"].items()}
    for name in () if arguments.quick else RIVALS:
        solve = partial(with_true_noise, paths[1], test, tuned[name])
        endings[f"{name}, told the noise"] = cached(["true noise", tuned[name].record()], solve)
    summarise(endings)
    draw_masks({"points": as_tensors(points)[1][0], "lines": as_tensors(test)[1][0]}, folder / "masks.png")
    draw_curves(experiments, folder / "curves.png")
    draw_levels(test, tuned["dd-vamp++"], folder / "levels.png")
    draw_images(test.truth, experiments["Knees, our DnCNN"], folder / "images.png")


if __name__ == "__main__":
    main()

"""Cine, perfusion and echoes: quality beside BART, joint beside alone, blurring in time, speed and growth."""

import statistics
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import torch
from bart import run_bart
from matplotlib.figure import Figure
from scaling import measure
from support import RESULTS, Case, cached, header, parser_with_data, row, seconds
from torch import Tensor

import vamp_torch
from vamp_torch.evaluation.figures import save_figure
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.simulation.scans import simulate

NAMES = ("cine", "flow", "perfusion", "inversion", "echoes", "radial")
SPOT_RADIUS, SPOT_CONTRAST = 2.5, 0.25  # pixels, and of the series' peak


@dataclass(frozen=True)
class Problem:
    kspace: Tensor  # (frames, coils, H, W)
    truth: Tensor
    maps: Tensor  # the true ones, which we are never given
    trajectory: Tensor | None
    attributes: dict[str, Any]

    @classmethod
    def read(cls, data: Path, name: str) -> "Problem":
        with h5py.File(data / "series" / f"{name}.h5") as file:
            names = ("kspace", "image", "true_maps", "trajectory")
            return cls(
                *(torch.from_numpy(file[each][()]) if each in file else None for each in names),
                dict(file.attrs),
            )

    def solve(self, **options: Any) -> Tensor:
        if self.trajectory is not None:
            options |= {"trajectory": self.trajectory, "matrix": tuple(self.truth.shape[1:])}
        return vamp_torch.reconstruct(self.kspace, axes="tchw", **options).image

    def by_bart(self) -> tuple[Tensor, float]:
        """With the true maps, its best flags and time on dimension 10."""
        kspace = self.kspace.permute(2, 3, 1, 0)[:, :, None, :, *[None] * 6]
        command = f"pics -w1 {self.attributes['bart_flags']}"
        found, time = run_bart(command, kspace.numpy(), self.maps.permute(1, 2, 0)[:, :, None].numpy())
        return torch.from_numpy(found.reshape(*found.shape[:2], -1, order="F")).permute(2, 0, 1), time

    def nmse_db(self, images: Tensor) -> float:
        found, truth = images.abs(), self.truth.abs()
        if self.trajectory is not None:
            found = found * (found * truth).sum() / found.square().sum()
        return decibels(found, truth)


def decibels(found: Tensor, truth: Tensor) -> float:
    return float(20 * ((found.abs() - truth.abs()).norm() / truth.norm()).log10())


def quality(problems: dict[str, Problem], images: dict[str, Tensor]) -> None:
    header("Problem", "`quality`", "`fast`", "`--frames alone`", "BART, true maps", "BART, own maps", "Lead")
    leads = []
    for name, problem in problems.items():
        found = (images[name], problem.solve(preset="fast"), problem.solve(frames="alone"))
        errors = [
            *map(problem.nmse_db, found),
            *(problem.attributes[each] for each in ("bart_db", "bart_own_maps_db")),
        ]
        leads.append(errors[3] - errors[0])
        row(name, *(f"{each:.1f}" for each in errors), f"{leads[-1]:.2f}")
    print(f"\nMedian lead {statistics.median(leads):.2f} dB, least {min(leads):.2f} dB")


def awkward_series(data: Path, problems: dict[str, Problem]) -> Iterator[tuple[str, Tensor]]:
    cine, knees, heads = (
        problems["cine"].truth,
        *(Case.read(data, name).truth for name in ("knee_real", "head_complex")),
    )
    yield "Two frames", cine[[0, 8]]
    yield "Two echoes", problems["echoes"].truth[[0, 5]]
    others = [knees[9] + 0j, heads[5], problems["inversion"].truth[0], heads[9].T, knees[2].T + 0j]
    yield "Nothing in common", torch.stack([each / each.abs().max() for each in others])
    yield "Neighbouring slices", knees[6:14] + 0j
    slopes = torch.fft.fftshift(torch.fft.fftfreq(cine.shape[1]))[:, None]
    shifts = 4 * torch.arange(12.0).mul(1.3).sin()[:, None, None]
    yield "Breathing by 4 pixels", to_image(to_kspace(cine[:12]) * torch.exp(2j * torch.pi * slopes * shifts))


def joint_beside_alone(data: Path, problems: dict[str, Problem]) -> None:
    header(
        "Gain of joint on alone, dB",
        *(f"{coils} coils, {masks}" for coils in (1, 6) for masks in ("new masks", "one mask")),
    )
    for name, images in awkward_series(data, problems):
        gains = []
        for coils, is_series in ((1, True), (1, False), (6, True), (6, False)):
            kspace = simulate(images, coils=coils, snr=35, centre_fraction=0.1, series=is_series).kspace
            kspace = kspace.view(len(images), coils, *images.shape[1:])
            joint, alone = (
                vamp_torch.reconstruct(kspace, axes="tchw", frames=each).image for each in ("joint", "alone")
            )
            gains.append(decibels(alone, images) - decibels(joint, images))
        row(name, *(f"{each:.2f}" for each in gains))


def spots(problems: dict[str, Problem], images: dict[str, Tensor]) -> None:
    """Three spots, each in one frame. The figures are least-squares factors on what was added."""
    header(
        "A spot in one frame",
        "Least kept",
        "Mean kept",
        "Most leaked",
        "BART: mean kept",
        "BART: most leaked",
    )
    for name in ("cine", "perfusion", "flow"):
        problem, added = problems[name], torch.zeros_like(problems[name].truth)
        frames, rows, columns = added.shape
        places = [
            (frames * t // 4, rows * y // 8, columns * x // 8)
            for t, y, x in ((1, 3, 4), (2, 4, 3), (3, 5, 5))
        ]
        discs = [
            torch.hypot(torch.arange(rows)[:, None] - float(y), torch.arange(columns) - float(x))
            < SPOT_RADIUS
            for _, y, x in places
        ]
        for (frame, *_), disc in zip(places, discs, strict=True):
            added[frame] += (
                SPOT_CONTRAST * problem.truth.abs().max() * disc * (problem.truth[frame] * disc).sum().sgn()
            )
        spotted = replace(
            problem, kspace=problem.kspace + to_kspace(problem.maps * added[:, None]) * (problem.kspace != 0)
        )
        true = (problem.truth + added).abs() - problem.truth.abs()
        figures = []
        for after, before in (
            (spotted.solve(), images[name]),
            (cached(["spots", name], spotted.by_bart)[0], bart_image(name, problem)),
        ):
            change = after.abs() - before.abs()
            shares = torch.stack(
                [
                    change[t - 1 : t + 2, disc].sum(1) / true[t, disc].sum()
                    for (t, *_), disc in zip(places, discs, strict=True)
                ]
            )
            figures += [shares[:, 1].min(), shares[:, 1].mean(), shares[:, [0, 2]].abs().max()]
        row(name, *(f"{each:.0%}" for each in figures[:3] + figures[4:]))


def bart_image(name: str, problem: Problem) -> Tensor:
    return cached(["series", name], problem.by_bart)[0]


def flicker(images: Tensor, truth: Tensor) -> float:
    """The deviation over time in the stiller half of the tissue, over the truth's own."""
    deviation, is_tissue = truth.abs().std(0), truth.abs().mean(0) > 0.1 * truth.abs().max()
    is_still = is_tissue & (deviation < deviation[is_tissue].median())
    return float(images.abs().std(0)[is_still].mean() / deviation[is_still].mean())


def curve_error(images: Tensor, truth: Tensor) -> float:
    """The largest error, in per cent of its peak, of the mean curve of the 2% of pixels that change most."""
    enhances = truth.abs().std(0) > truth.abs().std(0).quantile(0.98)
    found, true = (each.abs()[:, enhances].mean(1) for each in (images, truth))
    return float(100 * (found - true).abs().max() / true.max())


def phase_error(images: Tensor, truth: Tensor) -> float:
    """Degrees, root mean square over bright pixels, of each frame's phase less the first one's."""
    turns = (images[1:] * images[0].conj() * (truth[1:] * truth[0].conj()).conj()).angle()
    return float(turns[:, truth.abs().amin(0) > 0.1 * truth.abs().max()].square().mean().sqrt().rad2deg())


def courses(problems: dict[str, Problem], images: dict[str, Tensor]) -> None:
    header("Over time", "`quality`", "BART")
    for title, name, figure in (
        ("Flicker in still tissue of `cine`, over the truth's", "cine", flicker),
        ("Largest error of `perfusion`'s contrast curve, %", "perfusion", curve_error),
        ("Phase error of `flow`, degrees", "flow", phase_error),
        ("Phase error of `echoes`, degrees", "echoes", phase_error),
    ):
        problem = problems[name]
        row(
            title,
            *(f"{figure(each, problem.truth):.2f}" for each in (images[name], bart_image(name, problem))),
        )


def speed(cine: Problem) -> None:
    runs = {
        "`fast`": lambda: seconds(lambda: cine.solve(preset="fast"), 1, warm_up=False),
        "`fast --frames alone`": lambda: seconds(
            lambda: cine.solve(preset="fast", frames="alone"), 1, warm_up=False
        ),
        "`quality`": lambda: seconds(cine.solve, 1, warm_up=False),
        "BART, given the maps": lambda: cine.by_bart()[1],
    }
    rounds = [[run() for run in runs.values()] for _ in range(3)]
    header("Seconds for `cine`, least of three", *runs)
    row("", *(f"{min(times):.2f}" for times in zip(*rounds, strict=True)))


def growth(cine: Problem) -> None:
    """Through the command line, less its start-up. A seam would show as a step in the error."""
    header(
        "Frames",
        "Seconds",
        "Peak MB",
        "NMSE, dB",
        "Largest change of the error between frames, over the median",
    )
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        scan, output, warm_up = (Path(folder, f"{name}.h5") for name in ("scan", "scan-out", "warm-up"))
        simulate(cine.truth[:4], coils=6, series=True).save(warm_up)
        for beats in (1, 10):
            truth = cine.truth.repeat(beats, 1, 1)
            simulate(truth, coils=6, acceleration=6, centre_fraction=0.04, series=True).save(scan)
            time, peak = fresh.submit(measure, scan, warm_up, "fast").result()
            found = torch.from_numpy(vamp_torch.read(output).image)
            steps = (found.abs() - truth.abs()).diff(dim=0).flatten(1).norm(dim=1)
            row(
                len(truth),
                f"{time:.1f}",
                round(peak),
                f"{decibels(found, truth):.1f}",
                f"{steps.max() / steps.median():.2f}",
            )


def picture(cine: Problem, joint: Tensor) -> None:
    columns = {
        "truth": cine.truth,
        "vamp-torch": joint,
        "--frames alone": cine.solve(frames="alone"),
        "BART, true maps": bart_image("cine", cine),
    }
    line, peak = int(cine.truth.abs().std(0).sum(1).argmax()), 0.7 * float(cine.truth.abs().max())
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    panels = figure.subplots(2, len(columns), height_ratios=(2, 1))
    for (name, images), (above, below) in zip(columns.items(), panels.T, strict=True):
        above.imshow(images[8].abs(), cmap="gray", vmin=0, vmax=peak)
        above.set_title(name if name == "truth" else f"{name}: {cine.nmse_db(images):.1f} dB")
        below.imshow(images[:, line].abs(), cmap="gray", vmin=0, vmax=peak, aspect="auto")
        for panel in (above, below):
            panel.set(xticks=[], yticks=[])
    panels[0, 0].axhline(line, color="gold", linewidth=0.6)
    panels[1, 0].set_ylabel("time")
    save_figure(figure, RESULTS / "cine.png")


def main() -> None:
    parser = parser_with_data(__doc__)
    parts = ("quality", "alone", "time", "speed", "growth", "picture")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    run = parser.parse_args()
    warnings.simplefilter("always", vamp_torch.ScanWarning)
    problems = {name: Problem.read(run.data, name) for name in NAMES}
    needs_images = {"quality", "time", "picture"} & set(run.parts)
    images = {name: problem.solve() for name, problem in problems.items()} if needs_images else {}
    work = {
        "quality": lambda: quality(problems, images),
        "alone": lambda: joint_beside_alone(run.data, problems),
        "time": lambda: (spots(problems, images), courses(problems, images)),
        "speed": lambda: speed(problems["cine"]),
        "growth": lambda: growth(problems["cine"]),
        "picture": lambda: picture(problems["cine"], images["cine"]),
    }
    for part in run.parts:
        work[part]()


if __name__ == "__main__":
    main()

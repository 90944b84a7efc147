"""The predicted error beside the true one, on real problems and simulated scans, and what the flags catch."""

import itertools
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from matplotlib.figure import Figure
from real_scans import cases
from scipy.ndimage import gaussian_filter
from scipy.stats import spearmanr
from support import RESULTS, Case, header, parser_with_data, row

import vamp_torch
from vamp_torch.evaluation.figures import save_figure
from vamp_torch.operators.fft import radius, to_image
from vamp_torch.simulation.scans import simulate

BLUR = 3


class Slice(NamedTuple):
    predicted: float  # NMSE in dB
    true: float
    correlation: float
    by_brightness: float
    covered: float
    flags: int


def compare(
    result: vamp_torch.Result, truths: np.ndarray, region: np.ndarray | None = None
) -> Iterator[Slice]:
    inside = np.ones(truths.shape[1:], bool) if region is None else region > 0
    images, errors = (each.reshape(truths.shape) for each in (result.reconstruction, result.error))
    for image, error, flags, truth in zip(images, errors, result.flags.reshape(-1), truths, strict=True):
        if region is not None:  # these truths have a scale of their own
            truth = truth * (image[inside] @ truth[inside]) / (truth[inside] @ truth[inside])
        miss = np.abs(image - truth)
        predicted, true, bright = (gaussian_filter(each**2.0, BLUR)[inside] for each in (error, miss, image))
        yield Slice(
            *(
                10 * np.log10(np.sum(each[inside] ** 2) / np.sum(truth[inside] ** 2))
                for each in (error, miss)
            ),
            *(spearmanr(each, true).statistic for each in (predicted, bright)),
            np.mean((miss <= 2 * error)[inside]),
            int(flags),
        )


def real_problems(data: Path, solve: vamp_torch.Reconstructor) -> Iterator[tuple[str, list[Slice]]]:
    for path in sorted((data / "problems").glob("*.h5")):
        with h5py.File(path) as file:
            truth = np.abs(file["image" if "image" in file else "reconstruction_rss"][()])
            region = file["region"][()] if "region" in file else None
        yield path.stem, list(compare(solve(vamp_torch.read(path)), truth, region))


def protocols(data: Path, solve: vamp_torch.Reconstructor) -> Iterator[Slice]:
    for _, _, case in cases(data):
        yield from compare(solve(case.kspace.numpy(), case.mask.numpy()), case.truth.numpy())


def series(data: Path, solve: vamp_torch.Reconstructor) -> Iterator[tuple[str, list[Slice]]]:
    for path in sorted((data / "series").glob("*.h5")):
        with h5py.File(path) as file:
            truth, scan = np.abs(file["image"][()]), vamp_torch.read(path, axes=file.attrs["axes"])
            region = np.ones(truth.shape[1:]) if "trajectory" in file else None
        yield f"series: {path.stem}", list(compare(solve(scan), truth, region))


def simulated(data: Path, solve: vamp_torch.Reconstructor) -> Iterator[Slice]:
    """Knees and heads. The truth is a full scan with the same noise."""
    images = torch.cat([Case.read(data, name).truth[::4] + 0j for name in ("knee_real", "head_complex")])
    for seed, (rate, snr, coils) in enumerate(itertools.product((2, 4, 6, 8), (10, 20, 30, 40, 50), (1, 8))):
        image, pattern = (
            images[seed % len(images)][None],
            ("variable-density", "points", "equispaced")[seed % 3],
        )
        scan = simulate(image, acceleration=rate, snr=snr, coils=coils, pattern=pattern, seed=seed)
        clean = simulate(image, acceleration=1, snr=np.inf, coils=coils, seed=seed).kspace
        noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(seed))
        full = torch.where(scan.mask, scan.kspace, clean + scan.noise_variance.sqrt() * noise)
        truth = to_image(full.view(1, coils, *image.shape[1:])).norm(dim=1)
        yield from compare(solve(scan.kspace.numpy(), scan.mask), truth.numpy())


def with_motion(kspace: torch.Tensor, mask: torch.Tensor, pixels: float, seed: int) -> torch.Tensor:
    """The subject shifts once, after a random share of the lines."""
    rng, (rows, columns) = np.random.default_rng(seed), kspace.shape[-2:]
    direction, moment = rng.uniform(0, 2 * np.pi), columns // 2 + rng.integers(-10, 10)
    slopes = np.cos(direction) * (torch.arange(rows)[:, None] / rows - 0.5) + np.sin(direction) * (
        torch.arange(columns) / columns - 0.5
    )
    return kspace * torch.exp(2j * torch.pi * pixels * slopes * (torch.arange(columns) > moment)) * mask


def faults(data: Path, preset: str) -> None:
    def flagged(kspace: torch.Tensor, mask: torch.Tensor, **options: Any) -> bool:
        return bool(vamp_torch.reconstruct(kspace, mask, preset=preset, **options).flags.any())

    scans = [Case.read(data, name) for name in ("brain_8coil", "folded_8coil_r4", "mprage_4coil_lines")]
    single, caught = Case.read(data, "head_complex")[:3], {}
    maps = [vamp_torch.estimate_maps(case.kspace, case.mask) for case in scans]
    wrongs = (lambda m: m.flip(-3), lambda m: m.conj(), lambda m: m.flip(-1))
    caught["Wrong maps"] = [
        flagged(c.kspace, c.mask, maps=wrong(m)) for c, m in zip(scans, maps, strict=True) for wrong in wrongs
    ]
    caught["A spike"] = []
    for case in (*scans, single[:1]):
        outer = (case.mask[0] & (radius(case.mask.shape[1:]) > 0.5)).nonzero()[99]
        kspace = case.kspace.clone()
        kspace[..., outer[0], outer[1]] += kspace.abs().max() / 2
        caught["A spike"].append(flagged(kspace, case.mask))
    caught["A diverging solver"] = [
        flagged(single.kspace[[i]], single.mask[0], solver="amp") for i in range(3)
    ]
    for pixels, (name, group) in itertools.product(
        (2, 8), {"several coils": scans, "one coil": [single[:1]]}.items()
    ):
        moved = (with_motion(case.kspace, case.mask, pixels, seed) for case in group for seed in range(3))
        caught[f"A shift of {pixels} pixels, {name}"] = [
            flagged(kspace, kspace[:, 0] != 0) for kspace in moved
        ]
    header("Fault", "Flagged")
    for name, outcomes in caught.items():
        row(name, f"{sum(outcomes)} of {len(outcomes)}")


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--preset", default="quality")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    solve = vamp_torch.Reconstructor(preset=arguments.preset, error_map=True)
    groups = dict(real_problems(arguments.data, solve))
    groups["all real"] = list(itertools.chain(*groups.values()))
    groups["protocols"] = list(protocols(arguments.data, solve))
    groups |= dict(series(arguments.data, solve))
    groups["simulated"] = list(simulated(arguments.data, solve))
    header(
        "Scans",
        "True NMSE, dB",
        "Median miss, dB",
        "Predicted less true: median, dB",
        "Lowest",
        "Rank correlation",
        "By brightness",
        "Within twice",
        "Flagged",
    )
    for name, slices in groups.items():
        middle = Slice(*map(statistics.median, zip(*slices, strict=True)))
        excess = [each.predicted - each.true for each in slices]
        figures = (middle.true, statistics.median(map(abs, excess)), statistics.median(excess), min(excess))
        row(
            name,
            *(f"{each:.1f}" for each in figures),
            f"{middle.correlation:.2f}",
            f"{middle.by_brightness:.2f}",
            f"{middle.covered:.0%}",
            sum(bool(each.flags) for each in slices),
        )
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes = figure.subplots()
    for name in ("simulated", "all real", "protocols"):
        axes.scatter(
            *zip(*((each.true, each.predicted) for each in groups[name]), strict=True), 14, label=name
        )
    axes.axline((-20, -20), slope=1, color="grey", linewidth=1)
    axes.set(xlabel="true NMSE (dB)", ylabel="predicted NMSE (dB)")
    axes.legend()
    save_figure(figure, RESULTS / "error_map.png")
    faults(arguments.data, arguments.preset)


if __name__ == "__main__":
    main()

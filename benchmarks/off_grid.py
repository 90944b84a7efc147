"""Radial and spiral scans: error, time beside BART, the operator's accuracy, and growth with the samples."""

import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import torch
from bart import run_bart
from matplotlib.figure import Figure
from support import RESULTS, header, parser_with_data, peak_megabytes, recon, row, seconds

import vamp_torch
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.figures import save_figure, show_image
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.trajectories import radial

PROBLEMS = ("radial_brain", "radial_bricks", "spiral_phantom")


def error(path: Path, *flags: str) -> float:
    """Through the command line, on magnitudes inside the problem's region, after a least-squares scale."""
    with h5py.File(path) as file, tempfile.TemporaryDirectory() as folder:
        recon(path, output := Path(folder, "out.h5"), *flags)
        inside = file["region"][()] > 0
        image, truth = np.abs(vamp_torch.read(output).image[0])[inside], file["reconstruction_rss"][0][inside]
    return 10 * np.log10(1 - (image @ truth) ** 2 / (image @ image) / (truth @ truth))


def barts_points(trajectory: np.ndarray) -> np.ndarray:
    return np.pad(trajectory, ((0, 0), (0, 0), (0, 1))).T


def bart_seconds(scan: vamp_torch.Scan, iterations: int, threads: int) -> float:
    """Maps by `ecalib` from a small inverse NUFFT that is not counted, and then `pics -t`."""
    points, samples = barts_points(scan.trajectory[0]), scan.kspace[0].T[None]
    images = run_bart("nufft -i -m3 -d{}:{}:1".format(*scan.matrix), points, samples)[0]
    maps, calibrating = run_bart("ecalib -m1", run_bart("fft -u 3", images)[0], threads=threads)
    return (
        calibrating
        + run_bart(f"pics -S -e -i{iterations} -R W:3:0:0.002 -t", points, samples, maps, threads=threads)[1]
    )


def operator_errors() -> None:
    image, points = head_slice()[:, 64:192:2, 48:208:2] + 0j, radial((64, 80), 30)
    ours = vamp_torch.NonCartesian(points, (64, 80))(image)[0].numpy()
    rows, columns = (
        np.exp(-2j * np.pi * points[..., axis, None].numpy() * (np.arange(size) / size - 0.5))
        for axis, size in enumerate((64, 80))
    )
    exact = np.einsum("hw,snh,snw->sn", image[0].numpy(), rows, columns, optimize=True) / math.sqrt(64 * 80)
    theirs = run_bart("nufft", barts_points(points.numpy()), image[0].numpy())[0].squeeze().T
    theirs = theirs * np.vdot(theirs, exact) / np.vdot(theirs, theirs)
    header("Ours from the exact sum", "Ours from BART's `nufft`, rescaled", "BART's from the exact sum")
    row(
        *(
            f"{np.linalg.norm(a - b) / np.linalg.norm(b):.1e}"
            for a, b in ((ours, exact), (ours, theirs), (theirs, exact))
        )
    )


def cost_of(spokes: int) -> tuple[float, float]:
    """Seconds, and the megabytes that a reconstruction adds to the process."""
    points, cpu = radial((256, 256), spokes), torch.device("cpu")
    maps = torch.exp(2j * torch.pi * torch.linspace(0, 0.2, 8)[:, None, None] * torch.linspace(-3, 3, 256))
    kspace = vamp_torch.NonCartesian(points, (256, 256), maps.expand(-1, 256, -1))(head_slice() + 0j)
    solve, before = vamp_torch.Reconstructor(preset="fast", device="cpu"), peak_megabytes(cpu)
    return seconds(lambda: solve(kspace, trajectory=points), 1), peak_megabytes(cpu) - before


def draw(path: Path) -> None:
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    panels = iter(figure.subplots(1, 4))
    for pattern, rate in (("radial", 8), ("spiral", 4)):
        scan = simulate(head_slice(), pattern=pattern, acceleration=rate, coils=8, phase="random")
        for name, solver in (("gridding", "zero-filled"), ("dd-vamp++", "dd-vamp++")):
            image = vamp_torch.reconstruct(
                scan.kspace, trajectory=scan.trajectory, solver=solver
            ).reconstruction
            nmse = nmse_db(image, scan.image.abs()).item()
            title = f"{len(scan.trajectory)} {pattern} shots, {name}: {nmse:.1f} dB"
            show_image(next(panels), image[0], title, 1)
    save_figure(figure, path)


def main() -> None:
    data, solve = (
        parser_with_data(__doc__).parse_args().data,
        vamp_torch.Reconstructor(preset="fast", device="cpu"),
    )
    header(
        "Problem",
        "Gridding",
        "BART",
        "`quality`",
        "`fast`",
        "`fast`, s",
        "Over BART's 100 iterations",
        "Over 30",
    )
    for name in PROBLEMS:
        scan = vamp_torch.read(path := data / "problems" / f"{name}.h5")
        with h5py.File(path) as file:
            errors = [
                error(path, "--solver", "zero-filled"),
                file.attrs["bart_db"],
                error(path),
                error(path, "--preset", "fast"),
            ]
        time = seconds(lambda scan=scan: solve(scan), 1)
        peers = (
            min(bart_seconds(scan, count, n) for n in {1, torch.get_num_threads()}) for count in (100, 30)
        )
        row(
            name,
            *(f"{each:.1f}" for each in errors),
            f"{time:.2f}",
            *(f"{time / peer:.2f}" for peer in peers),
        )
    operator_errors()
    header("Spokes, 8 coils, 256 x 256", "Seconds", "Added memory, MB")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        for spokes in (20, 200):
            time, memory = fresh.submit(cost_of, spokes).result()
            row(spokes, f"{time:.2f}", f"{memory:.0f}")
    draw(RESULTS / "off-grid.png")


if __name__ == "__main__":
    main()

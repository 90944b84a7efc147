"""Slices per second and peak memory for 15 coils of 640 x 368, from file to image with calibration.

Our presets run as `vamp-torch recon` of a folder. Each peer reads and writes the same files in batches, with
the weight and the fewest iterations that do best on the middle slice. Start-up is not timed.
"""

import argparse
import json
import statistics
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import torch
from bart import best_weight
from matplotlib.figure import Figure
from support import RESULTS, cached, header, peak_megabytes, recon, row, seconds
from throughput_peers import PEERS, Peer
from throughput_scans import COLUMNS, SIDE, write_folder
from throughput_training import training_rows
from torch import Tensor

from vamp_torch import Scan
from vamp_torch.calibration.oversampling import remove_oversampling
from vamp_torch.devices import choose_device
from vamp_torch.engine.batches import batches_of
from vamp_torch.engine.scans import blocks_of
from vamp_torch.engine.solve import Engine
from vamp_torch.evaluation.figures import save_figure
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.operators.fft import crop_image
from vamp_torch.settings import Settings

PRESETS = {"vamp-torch, quality": "quality", "vamp-torch, fast": "fast"}
CLOSE = 0.1  # dB


class Rate(NamedTuple):
    slices_per_second: float
    megabytes: float
    nmse: float | None
    busy: float | None  # the share of the time in which the GPU ran a kernel


class Bench(NamedTuple):
    folder: Path
    truth: Tensor  # of each file
    device: torch.device
    least_seconds: float  # for which a peer runs

    @property
    def middle(self) -> slice:
        """The slice that is scored."""
        return slice(len(self.truth) // 2, len(self.truth) // 2 + 1)

    def ours(self, preset: str, batch_size: int | None) -> Rate:
        flags = ["--preset", preset, "--device", str(self.device)]
        flags += ["--batch-size", str(batch_size)] if batch_size else []
        files = sorted(self.folder.iterdir())
        files = files[: batch_size or len(files)]  # small batches are slow
        with tempfile.TemporaryDirectory() as name:
            scans, first, outputs = (Path(name, part) for part in ("scans", "first.h5", "outputs"))
            scans.mkdir()
            for file in files:
                (scans / file.name).symlink_to(file)
            recon(files[0], first, *flags)
            with _watching(self.device) as loads:
                taken = seconds(lambda: recon(scans, outputs, *flags), 1, warm_up=False)
            with h5py.File(first) as file:
                images = torch.from_numpy(file["reconstruction"][self.middle])
        return self._rate(len(files) * len(self.truth) / taken, images, loads)

    @torch.no_grad()
    def theirs(self, name: str, batch_size: int) -> Rate:
        peer = PEERS[name](self.device)
        settings = self.tuned(name, peer) if peer.ITERATIONS else (0, 0)
        start = max(0, len(self.truth) // 2 - batch_size // 2)  # each batch is that of the middle slices
        chosen = slice(start, start + batch_size)

        def from_file_to_image() -> Tensor:
            images = _shown(peer.solve(peer.calibrate(self._kspace(chosen)), *settings))
            with tempfile.TemporaryFile() as output, h5py.File(output, "w") as file:
                file["reconstruction"] = images.numpy()
            return images

        images, times = from_file_to_image(), []
        with _watching(self.device) as loads:
            while sum(times) < self.least_seconds:
                times.append(seconds(from_file_to_image, 1, warm_up=False))
        scored = images[self.middle.start - start][None] if peer.ITERATIONS else None
        return self._rate(len(images) / statistics.mean(times), scored, loads)

    def tuned(self, name: str, peer: Peer) -> tuple[float, int]:
        def search() -> tuple[float, int]:
            middle = self.middle
            calibrated = peer.calibrate(self._kspace(middle))

            def error(weight: float, iterations: int) -> float:
                return nmse_db(_shown(peer.solve(calibrated, weight, iterations)), self.truth[middle]).item()

            found, weight = {}, peer.FIRST_WEIGHT
            for count in peer.ITERATIONS:
                weight, _ = found[count] = best_weight(lambda each, count=count: error(each, count), weight)
            best = min(nmse for _, nmse in found.values())
            return next((weight, count) for count, (weight, nmse) in found.items() if nmse < best + CLOSE)

        return cached(["throughput", name], search)

    def feeding(self) -> dict[str, float]:
        """The host's seconds for a slice, of which the file's own steps are shared among its slices."""
        path, engine = self.folder / "0.h5", Engine(Settings(device=self.device))
        scan = Scan.of_reader(InputOptions().open(path)[0])

        def prepare() -> None:
            for _ in batches_of(engine, ((None, block) for block in blocks_of(engine, scan))):
                pass

        def bare() -> None:
            with h5py.File(path) as file:
                for number in range(len(self.truth)):
                    file["kspace"][number]

        steps = {
            "A bare h5py read": bare,
            "Read, check and batch the slice": prepare,
            "Open the file, and check its axes": lambda: InputOptions().open(path),
            "Take the file's checksum": lambda: InputOptions().record(path),
        }
        return {name: seconds(step) / len(self.truth) for name, step in steps.items()}

    def _kspace(self, slices: slice) -> Tensor:
        with h5py.File(self.folder / "0.h5") as file:
            kspace = torch.from_numpy(file["kspace"][slices]).to(self.device)
        return remove_oversampling(kspace, kspace[:, 0] != 0, (SIDE, COLUMNS))[0]

    def _rate(self, rate: float, image: Tensor | None, loads: list[float]) -> Rate:
        megabytes = peak_megabytes(self.device)
        if cupy := sys.modules.get("cupy"):
            megabytes += cupy.get_default_memory_pool().total_bytes() / 1e6
            cupy.get_default_memory_pool().free_all_blocks()
        nmse = None if image is None else nmse_db(image, self.truth[self.middle]).item()
        return Rate(rate, megabytes, nmse, statistics.mean(loads) if loads else None)


def _shown(images: Tensor) -> Tensor:
    return crop_image(images, (SIDE, SIDE)).cpu()


@contextmanager
def _watching(device: torch.device) -> Iterator[list[float]]:
    """The GPU's load, as its driver reports it ten times a second. It needs the package nvidia-ml-py."""
    loads, done = list[float](), threading.Event()

    def watch() -> None:
        with suppress(ModuleNotFoundError):
            while device.type == "cuda" and not done.wait(0.1):
                loads.append(torch.cuda.utilization(device) / 100)

    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    threading.Thread(target=watch).start()
    try:
        yield loads
    finally:
        done.set()


def _measured(device: torch.device, measure: Callable[..., Rate], *arguments: Any) -> Rate:
    if device.type == "cuda":
        return measure(*arguments)
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # a process's peak memory never comes down
        return fresh.submit(measure, *arguments).result()


def reconstruction_rows(bench: Bench, methods: list[str], sizes: list[int]) -> dict[str, dict[int, Rate]]:
    """By method and batch size, where 0 stands for our own choice."""
    header("Method", "Batch", "Slices/s", "Peak memory, MB", "NMSE, dB", "GPU busy")
    rates: dict[str, dict[int, Rate]] = {}
    for name in methods:
        if name in PEERS and (lacking := PEERS[name].lacks(bench.device)):
            row(name, "", f"Not run: {lacking} is not installed", "", "", "")
            continue
        measure, method = (bench.theirs, name) if name in PEERS else (bench.ours, PRESETS[name])
        for size in sizes if name in PEERS else [*sizes, 0]:
            rate = rates.setdefault(name, {})[size] = _measured(bench.device, measure, method, size)
            memory = "" if "BART" in name else f"{rate.megabytes:.0f}"  # it runs in processes of its own
            nmse = "time only" if rate.nmse is None else f"{rate.nmse:.1f}"
            busy = "" if rate.busy is None else f"{rate.busy:.0%}"
            row(name, size or "default", f"{rate.slices_per_second:.3g}", memory, nmse, busy)
    return rates


def draw(rates: dict[str, dict[int, Rate]], machine: str, path: Path) -> None:
    best = {name: max(rate.slices_per_second for rate in by_size.values()) for name, by_size in rates.items()}
    figure = Figure(figsize=(7.5, 0.9 + 0.36 * len(best)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(best), list(best.values()), color=["C3" if n in PRESETS else "C0" for n in best])
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.set(xlabel="slices per second from file to image, at the best batch size")
    axes.set_title(f"15 coils of 640 x 368 on {machine}", fontsize=10)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--parts", nargs="+", default=["reconstruction", "feeding", "training"])
    parser.add_argument(
        "--methods", nargs="+", default=[""], help="words from their names, such as fast or SigPy"
    )
    parser.add_argument("--batch-sizes", nargs="+", type=int, help="the default is 1 2, or 1 4 16 on a GPU")
    parser.add_argument("--files", type=int, help="of 32 slices on a GPU, and 8 on a CPU")
    parser.add_argument("--seconds", type=float, default=2, help="the least for which each peer runs")
    parser.add_argument("--without-oversampling", action="store_true", help="store 320 x 368 samples")
    chosen = parser.parse_args()
    device = choose_device(chosen.device)
    is_gpu = device.type == "cuda"
    machine = torch.cuda.get_device_name(device) if is_gpu else f"{torch.get_num_threads()} CPU cores"
    print(f"On {machine}, with torch {torch.__version__}.")
    with tempfile.TemporaryDirectory() as scratch:
        folder, (files, slices) = Path(scratch, "scans"), (24, 32) if is_gpu else (1, 8)
        if "reconstruction" in chosen.parts:
            oversampled = not chosen.without_oversampling
            truth = write_folder(folder, chosen.files or files, slices, is_oversampled=oversampled)
            methods = [name for name in (*PRESETS, *PEERS) if any(word in name for word in chosen.methods)]
            sizes = chosen.batch_sizes or ([1, 4, 16] if is_gpu else [1, 2])
            rates = reconstruction_rows(Bench(folder, truth, device, chosen.seconds), methods, sizes)
            draw(rates, machine, RESULTS / "throughput.png")
            (RESULTS / "throughput.json").write_text(json.dumps(rates))
        if "feeding" in chosen.parts:
            if len(truth if folder.exists() else ()) < 32:
                truth = write_folder(folder := Path(scratch, "volume"), 1, 32)
            times = Bench(folder, truth, device, 0).feeding()
            header("Step", "Milliseconds for each slice", "Over the bare read")
            for name, taken in times.items():
                row(name, f"{1e3 * taken:.1f}", f"{taken / next(iter(times.values())):.2f}")
    if "training" in chosen.parts:
        training_rows(device)


if __name__ == "__main__":
    main()

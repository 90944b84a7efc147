"""What the benchmarks share: arguments, timing, tables and a cache of slow, untimed results."""

import argparse
import contextlib
import hashlib
import io
import json
import resource
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.atomic import atomic_path
from vamp_torch.cli import run
from vamp_torch.cli.allocator import keep_freed_memory
from vamp_torch.engine.scans import solve_scan
from vamp_torch.engine.solve import Engine
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.evaluation.tuning import KnownProblems, trace
from vamp_torch.scan import Scan
from vamp_torch.scan.arrays import trusted_reader
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate

RESULTS = Path("results")
METHODS = {
    "quality": {"preset": "quality"},
    "fast": {"preset": "fast"},
    "small-unet": {"preset": "fast", "denoiser": "small-unet"},
}
keep_freed_memory()  # as the command line does


def data_folder(text: str) -> Path:
    if not Path(text, "problems").is_dir():
        raise argparse.ArgumentTypeError(f"{text} has no folder problems/. See benchmarks/README.md.")
    return Path(text)


def parser_with_data(description: str | None, *, optional: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data",
        type=data_folder,
        nargs="?" if optional else None,
        help="the folder that benchmarks/README.md describes"
        + "; without it, scans are simulated" * optional,
    )
    return parser


@dataclass(frozen=True)
class Case:
    """K-space of (slices, coils, H, W), its (slices, H, W) mask, and a complex truth or true magnitudes."""

    kspace: Tensor
    mask: Tensor
    truth: Tensor

    @classmethod
    def read(cls, data: Path, name: str) -> "Case":
        with h5py.File(data / "problems" / f"{name}.h5", "r") as file:
            names = ("kspace", "mask", "image" if "image" in file else "reconstruction_rss")
            kspace, mask, truth = (torch.from_numpy(file[name][()]) for name in names)
        return cls(kspace if kspace.ndim == 4 else kspace[:, None], mask.bool().expand(truth.shape), truth)

    @classmethod
    def simulated(cls, shape: tuple[int, int], slices: int = 1, **scan: Any) -> "Case":
        """Copies of the demo's head, each with its own noise. Several coils are scored on magnitudes."""
        image = functional.interpolate(head_slice()[None], shape, mode="bicubic")[0]
        made = simulate(image.expand(slices, -1, -1), **scan)
        truth = made.image.abs() if made.kspace.ndim == 4 else made.image
        return cls(made.kspace.view(slices, -1, *shape), made.mask.expand(truth.shape), truth)

    def __len__(self) -> int:
        return len(self.kspace)

    def __getitem__(self, slices: slice) -> "Case":
        return Case(self.kspace[slices], self.mask[slices], self.truth[slices])

    def median_nmse(self, images: Tensor) -> float:
        images = images.to(self.truth) if self.truth.is_complex() else images.abs()
        return statistics.median(nmse_db(images, self.truth).tolist())


def one_coil_case(data: Path | None) -> tuple[str, Case]:
    """The knees, or without data real-valued slices of their size and sampling."""
    if data:
        return "knee_real", Case.read(data, "knee_real")
    return "simulated_1coil", Case.simulated((128, 128), slices=8)


def eight_coil_case(data: Path | None) -> tuple[str, Case]:
    """The head, or without data a scan of its size and sampling."""
    if data:
        return "brain_8coil", Case.read(data, "brain_8coil")
    return "simulated_8coil", Case.simulated(
        (230, 180), coils=8, pattern="equispaced", phase="random", snr=30
    )


def runner(case: Case, **settings: Any) -> Callable[[], Tensor]:
    """The whole engine on a case, with the denoiser already loaded."""
    engine, scan = Engine(Settings(**settings)), Scan.of_reader(trusted_reader(case.kspace, case.mask))
    return lambda: solve_scan(engine, scan)[0].image


def flags_of(method: str) -> list[str]:
    return [word for name, value in METHODS[method].items() for word in (f"--{name}", value)]


def recon(source: Path, output: Path, *flags: str) -> None:
    """`vamp-torch recon`, silent unless it fails."""
    with contextlib.redirect_stdout(io.StringIO()):
        if run(["recon", str(source), "-o", str(output), *flags]):
            raise SystemExit(1)


def through_the_command_line(case: Case, flags: list[str]) -> float:
    return case.median_nmse(images_from_the_command_line(case, flags))


def images_from_the_command_line(case: Case, flags: list[str]) -> Tensor:
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.h5"), Path(folder, "out.h5")
        with h5py.File(scan, "w") as file:
            file["kspace"], file["mask"] = case.kspace.squeeze(1).numpy(), case.mask[0].numpy()
        recon(scan, output, *flags)
        with h5py.File(output) as file:
            return torch.from_numpy(file["image"][()])


def seconds(work: Callable[[], Any], repeats: int = 3, *, warm_up: bool = True) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm_up:])


def peak_megabytes(device: torch.device) -> float:
    """Of the GPU's allocations, or else of the whole process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss also counts the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes, on macOS


def cached(key: Any, compute: Callable[[], Any]) -> Any:
    """Keep a result in `results/cache`, so that a benchmark resumes. Delete it after changing the code."""
    path = RESULTS / "cache" / hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]
    if not path.exists():
        value = compute()
        with atomic_path(path) as staged:
            torch.save(value, staged)
    return torch.load(path, weights_only=True)


def cached_trace(problems: KnownProblems, settings: Settings) -> tuple[Tensor, Tensor]:
    return cached([problems.fingerprint(), settings.record()], lambda: trace(problems, settings))


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def decibels(values: Iterable[float]) -> list[str]:
    return [f"{value:.1f}" for value in values]

"""The second half of `gpu_check`: the throughput and peak memory of the default settings."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gpu_workloads as workloads
import torch
from support import recon, seconds

from vamp_torch import Reconstructor

_FASTMRI = {"shape": (320, 368), "coils": 15, "count": 16, "acceleration": 4}
_SCANS: dict[str, dict[str, Any]] = {
    "1 coil of 320 x 320": {"shape": (320, 320), "count": 64, "acceleration": 4},
    "a series, 8 coils of 192 x 192": {"shape": (192, 192), "coils": 8, "count": 20, "series": True},
    "a radial scan, 8 coils of 256 x 256": {"shape": (256, 256), "coils": 8, "count": 4, "pattern": "radial"},
}
_TINY = {"shape": workloads.TINY, "count": 1, "coils": 1, "acceleration": 2}


class Measurements:
    def __init__(self, device: str, is_rehearsal: bool) -> None:
        self.device, self.is_rehearsal = device, is_rehearsal
        self.tiny, self.short = (_TINY, {"iterations": 1}) if is_rehearsal else ({}, {})

    def in_memory(self, scan: dict[str, Any], batch_size: int | None = None) -> str:
        made = workloads.simulated(**scan | self.tiny)
        solve = Reconstructor(device=self.device, batch_size=batch_size, **self.short)
        held = workloads.scan_on(self.device, made)
        return self._rate(lambda: solve(held).image.cpu(), len(made.image))

    def from_file(self) -> str:
        made = workloads.simulated(**_FASTMRI | self.tiny)
        flags = ["--device", self.device, *(f"--{name}={value}" for name, value in self.short.items())]
        with tempfile.TemporaryDirectory() as folder:
            made.save(scan := Path(folder, "scan.h5"))
            outputs = (Path(folder, f"{number}.h5") for number in range(100))
            return self._rate(lambda: recon(scan, next(outputs), *flags), len(made.image))

    def compiled(self) -> str:
        made = workloads.simulated(**{"shape": (128, 128), "count": 16} | self.tiny)
        eager, compiled = workloads.eager_and_compiled(self.device, made, self.is_rehearsal)
        first = seconds(compiled, 1, warm_up=False)
        before, after = (self._rate(solve, len(made.image)) for solve in (eager, compiled))
        return f"Eager: {before}. Compiled, in {first:.0f} s: {after}"

    def _rate(self, work: Callable[[], object], slices: int) -> str:
        """`work` must end on the host, so that the device has finished."""
        if is_cuda := torch.device(self.device).type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        taken = seconds(work, 1, warm_up=False) if self.is_rehearsal else seconds(work)
        memory = f", {torch.cuda.max_memory_allocated(self.device) / 1e6:.0f} MB" if is_cuda else ""
        return f"{slices / taken:.1f} slices/s{memory}"


def checks(device: str, is_rehearsal: bool) -> dict[str, Callable[[], str]]:
    of = Measurements(device, is_rehearsal)
    return {
        "Time 15 coils of 320 x 368, from file to image": of.from_file,
        **{
            f"Time those in memory, in batches of {size}": partial(of.in_memory, _FASTMRI, size)
            for size in (1, 4, 16)
        },
        **{f"Time {name}": partial(of.in_memory, scan) for name, scan in _SCANS.items()},
        "Time `fast` on 16 slices of 128 x 128, compiled": of.compiled,
    }

"""The first half of `gpu_check`: the same work on a device and on the CPU must give the same tensors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gpu_workloads as workloads
import lightning
import torch
from torch import Tensor

from vamp_torch import Result, Scan, SingleCoil, calibrate, load_denoiser, load_solver, reconstruct
from vamp_torch.settings import Settings
from vamp_torch.settings.choices import SOLVERS

Work = Callable[[str], dict[str, Tensor]]  # from a device's name to its results

_MOST_DECIBELS = -35
_MOST_DECIBELS_ROUNDED = -28  # between two types of convolution
_MOST_DECIBELS_EXACT = -85  # which TF32's ten bits cannot reach
_SCANS: dict[str, dict[str, Any]] = {
    "one coil": {},
    "several coils": {"coils": 4, "count": 2},
    "a series": {"coils": 4, "count": 3, "series": True},
    "a radial scan": {"coils": 4, "pattern": "radial"},
}
_PROBING = {"dd-vamp++": {"switch": 1, "probe_interval": 1}}  # the preset would probe late and seldom


def compare(work: Work, device: str, most: float = _MOST_DECIBELS) -> str:
    expected = work("cpu")
    return _judge(expected if device == "cpu" else work(device), expected, most)


def _judge(found: dict[str, Tensor], expected: dict[str, Tensor], most: float) -> str:
    decibels = {name: _decibels(found[name], expected[name]) for name in expected}
    result = ", ".join(f"{name} {value:.0f} dB" for name, value in decibels.items())
    if not all(value <= most for value in decibels.values()):  # NaN fails, and so does a result of zeros
        raise AssertionError(f"It differs from the CPU by more than {most} dB: {result}")
    return result


def _decibels(found: Tensor, expected: Tensor) -> float:
    return 20 * ((found.detach().cpu() - expected.detach()).norm() / expected.detach().norm()).log10().item()


class Comparisons:
    def __init__(self, is_rehearsal: bool) -> None:
        self.is_rehearsal, self.shape = is_rehearsal, workloads.TINY if is_rehearsal else (128, 112)
        self.short = {"iterations": 1} if is_rehearsal else {}
        self.denoiser = "small-unet" if is_rehearsal else "unet"

    def scan(self, kind: str, device: str) -> Scan:
        options = _SCANS[kind]
        if self.is_rehearsal:
            options = options | {name: 2 for name in ("coils", "count") if name in options}
        return workloads.scan_on(device, workloads.simulated(self.shape, **options))

    def solve(self, scan: Scan, **keywords: Any) -> Result:
        result = reconstruct(scan, device=scan.device, **{"precision": "fp32"} | self.short | keywords)
        assert result.image.device == scan.kspace.device, "The image has left the scan's device"
        assert not result.diverged.any(), "The solver diverged"
        return result

    def image(self, kind: str, device: str, **keywords: Any) -> dict[str, Tensor]:
        return {"image": self.solve(self.scan(kind, device), **keywords).image}

    def two_sets(self, device: str) -> dict[str, Tensor]:
        result = self.solve(workloads.folded_scan_on(device, self.shape))
        assert result.maps.shape[1:3] == (2, 8), "Calibration did not find two sets of maps"
        return {"magnitudes": result.reconstruction}

    def error_map(self, device: str) -> dict[str, Tensor]:
        return {"error": self.solve(self.scan("several coils", device), error_map=True).error}

    def solver(self, name: str, device: str) -> dict[str, Tensor]:
        keywords = {"solver": name, "iterations": 3, "options": _PROBING.get(name)}
        if Settings(solver=name).chosen_denoiser():
            keywords["denoiser"] = self.denoiser
        acceleration = 1.25 if name in ("amp", "d-amp") else 2  # beyond which those two diverge
        made = workloads.simulated(self.shape, pattern="points", acceleration=acceleration)
        scan = workloads.scan_on(device, made).undersample(made.mask, probabilities=made.probabilities)
        return {"image": self.solve(scan, **keywords).image}

    def probes(self, device: str) -> dict[str, Tensor]:
        made, solver = workloads.simulated(self.shape), self._solver().to(device)
        problem = solver.prepare(made.kspace.to(device), SingleCoil(made.mask))
        _, alpha = problem.f_with_divergence(solver.denoiser, problem.zero_filled, problem.gamma_of(0.1), 2)
        return {"probes": problem.probes(2), "divergence": alpha}

    def exact_convolutions(self, device: str) -> dict[str, Tensor]:
        noise = torch.randn(1, *self.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        noisy = (workloads.heads(self.shape) + 0.1 * noise).to(device)
        return {"noise": noisy - load_denoiser(self.denoiser, precision="fp32").to(device)(noisy, 0.07)}

    def steps(self, kind: str, device: str) -> dict[str, Tensor]:
        """With the CPU's calibration, whose rounding alone moves the gradients by up to -25 dB."""
        scan, calibration = self.scan(kind, device), calibrate(self.scan(kind, "cpu"), device="cpu")
        scan.kspace.requires_grad_()
        encoding = calibration.encode(scan)
        solver = self._solver(encoding=encoding).to(device).requires_grad_()
        image = encoding.to_image(solver(encoding.samples, encoding.operator))
        image.abs().square().sum().backward()
        return {
            "image": image,
            "gradient of the weights": _gradients(solver),
            "gradient of the samples": scan.kspace.grad,
        }

    def without_waiting(self, device: str) -> str:
        for kind in _SCANS:
            scan = self.scan(kind, device)
            encoding = calibrate(scan, device=device).encode(scan)
            solver = load_solver(encoding=encoding, options=self.short).to(device)
            problem = solver.prepare(encoding.samples, encoding.operator)
            with torch.no_grad(), workloads.refusing_to_wait(device):
                solver.run(problem)
        return f"on {len(_SCANS)} kinds of scan"

    def compiled(self, device: str) -> str:
        made, options = workloads.simulated(self.shape), {"iterations": 2, "switch": 1}
        keywords = {"denoiser": self.denoiser, "precision": "fp32", "options": options}
        eager, _ = workloads.eager_and_compiled("cpu", made, self.is_rehearsal, **keywords)
        _, compiled = workloads.eager_and_compiled(device, made, self.is_rehearsal, **keywords)
        calls = ("first call", "recorded graph", "replayed graph")
        return _judge({call: compiled() for call in calls}, dict.fromkeys(calls, eager()), _MOST_DECIBELS)

    def training(self, kind: str, device: str) -> dict[str, Tensor]:
        callback = _FirstGradients()
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            workloads.fit(kind, device, self.is_rehearsal, callback, max_steps=1 if self.is_rehearsal else 3)
        return {"first gradient": callback.gradients}

    def _solver(self, **keywords: Any) -> Any:
        options = {"iterations": 1 if self.is_rehearsal else 4}
        return load_solver(denoiser=self.denoiser, precision="fp32", options=options, **keywords)


class _FirstGradients(lightning.Callback):
    def on_before_optimizer_step(self, trainer: lightning.Trainer, module: torch.nn.Module, _: Any) -> None:
        if trainer.global_step == 0:
            self.gradients = _gradients(module)

    def on_train_end(self, _: Any, module: torch.nn.Module) -> None:
        assert all(each.isfinite().all() for each in module.parameters()), "The weights are not finite"


def _gradients(module: torch.nn.Module) -> Tensor:
    return torch.cat([each.grad.flatten() for each in module.parameters() if each.grad is not None])


def checks(device: str, is_rehearsal: bool) -> dict[str, Callable[[], str]]:
    of = Comparisons(is_rehearsal)
    works: dict[str, Work] = {
        **{f"Reconstruct {kind}": partial(of.image, kind) for kind in _SCANS},
        "Reconstruct with two sets of maps": of.two_sets,
        "The error map": of.error_map,
        "Hutchinson probes": of.probes,
        **{f"The solver {name}": partial(of.solver, name) for name in SOLVERS},
        **{f"The steps on {kind}": partial(of.steps, kind) for kind in _SCANS},
        **{f"Train on {kind}": partial(of.training, kind) for kind in workloads.TRAININGS},
    }
    rounded = partial(of.image, "several coils", precision="auto")
    return {
        "Exact float32": partial(compare, of.exact_convolutions, device, _MOST_DECIBELS_EXACT),
        **{name: partial(compare, work, device) for name, work in works.items()},
        "The default precision": partial(compare, rounded, device, _MOST_DECIBELS_ROUNDED),
        "A solve never waits for the device": partial(of.without_waiting, device),
        "The compiled solve": partial(of.compiled, device),
    }

"""The line that every command uses: planes -> calibrate -> encodings -> solver -> check -> images."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.devices import choose_device, is_out_of_memory, on_device, single_precision
from vamp_torch.errors import InputError
from vamp_torch.io.record import ARITHMETIC
from vamp_torch.pipeline.calibrate import calibrate
from vamp_torch.pipeline.checks import find_flags
from vamp_torch.pipeline.encoding import Encoding
from vamp_torch.pipeline.error_map import ErrorPredictor, Wobble
from vamp_torch.pipeline.images import Images
from vamp_torch.pipeline.memory import planes_that_fit, planes_that_suit
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.settings import Settings
from vamp_torch.solvers import Solver, ZeroFilled

Watcher = Callable[[list[int], Tensor], None]
"""Is shown the indices and the images of the planes being solved, after each iteration."""


class Engine:
    """Each plane's result is independent of the other slices in its batch."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.device = choose_device(settings.device, int(os.environ.get("LOCAL_RANK", 0)))
        with single_precision(self.device):
            self.solver: Solver[Any] = settings.build_solver(self.device)
            shorter = {is_easy: settings.with_coils(is_easy=is_easy) for is_easy in (False, True)}
            self._coil_solvers = {
                is_easy: self.solver if each is settings else each.build_solver(self.device)
                for is_easy, each in shorter.items()
            }
            self.predict_error = ErrorPredictor(settings, self.device) if settings.error_map else None
        # Between threads. A user's denoiser may keep state, and a user's batch size bounds the memory.
        self.may_be_shared = (
            self.device.type == "cpu" and not callable(settings.denoiser) and not settings.batch_size
        )
        self._most_that_fit = 2**31
        self._virtual_coils: dict[int, int] = {}  # the most that so many coils have needed

    def record(self) -> dict[str, Any]:
        """The settings, and the type in which a network of ours does its convolutions on this device."""
        record, denoiser = self.settings.record(), getattr(self.solver, "denoiser", None)
        if isinstance(denoiser, TunedNetwork):
            with torch.no_grad():
                record[ARITHMETIC] = str(denoiser.arithmetic(self.device)).removeprefix("torch.")
        return record

    def batch_size(self, planes: PlaneBatch) -> int:
        """Refuses planes of which even one is too large."""
        suited = planes_that_suit(planes, self._expected_coils(planes), self.device)
        return min(self.settings.batch_size or suited, self._most_that_fit)

    def most_at_once(self, planes: PlaneBatch) -> int:
        """How many such planes the memory holds, over all batches under way."""
        return min(planes_that_fit(planes, self._expected_coils(planes), self.device), self._most_that_fit)

    def _expected_coils(self, planes: PlaneBatch) -> int:
        # Between threads, what has been seen so far would make the batches differ from run to run.
        coils, seen = planes.kspace.shape[1], {} if self.may_be_shared else self._virtual_coils
        return seen.get(coils, min(coils, 16))

    def __call__(self, planes: PlaneBatch) -> Images:
        """The images, on the planes' device. A batch that runs out of memory is halved."""
        if len(planes) <= self._most_that_fit:
            try:
                return self.reconstruct(planes)
            except torch.linalg.LinAlgError as error:
                raise InputError("The coils cannot be calibrated. Check the data, or give --maps.") from error
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(planes) == 1:
                    raise InputError(f"One slice does not fit on {self.device}. Use more memory.") from error
                self._most_that_fit = (len(planes) + 1) // 2
        if self.device.type == "cuda":
            torch.cuda.empty_cache()  # cuFFT and cuBLAS cannot use what torch's pool holds
        middle = len(planes) // 2
        return Images.join([self(planes[:middle]), self(planes[middle:])])

    @torch.no_grad()
    def reconstruct(self, planes: PlaneBatch, watcher: Watcher | None = None) -> Images:
        """The images of one batch that fits."""
        order, parts, coils = [], [], planes.kspace.shape[1]
        with single_precision(self.device):
            moved = planes.apply(
                lambda tensor: tensor.to(self.device, non_blocking=self.device.type == "cuda")
            )
            for indices, encoding in calibrate(moved, self.settings):
                order += indices
                parts.append(self._solve(encoding, indices, watcher))
                self._virtual_coils[coils] = max(encoding.coils, self._virtual_coils.get(coils, 1))
        images = Images.join(parts)
        if order != sorted(order):
            images = images[sorted(range(len(order)), key=order.__getitem__)]
        return images.apply(lambda tensor: tensor.to(planes.kspace.device))

    def _solve(self, encoding: Encoding, indices: list[int], watcher: Watcher | None) -> Images:
        solver = self._coil_solvers[encoding.is_easy] if encoding.coils > 1 else self.solver
        solver = ZeroFilled() if encoding.is_direct else on_device(solver, encoding.kspace.device)
        problem = encoding.problem()
        wobble = Wobble(solver.iterations)
        for state in solver.iterate_on(problem):
            if watcher:
                watcher(indices, encoding.users_image(state.image))
            if self.predict_error:
                wobble.see(state)
        if encoding.noise_variance is not None:
            # The checks go by the data alone, so that a wrong level cannot excuse its own image.
            problem = replace(encoding, noise_variance=None).problem()
        image = encoding.to_image(state.image)
        arrays = {"image": (shown := encoding.to_frame(image)), "reconstruction": shown.abs()}
        if self.predict_error:
            arrays["error"] = encoding.to_frame(
                self.predict_error(encoding, problem, state, image, wobble) + 0j
            ).abs()
        assert encoding.reported_variance is not None
        return Images(arrays, find_flags(encoding, problem, state), encoding.reported_variance)

"""The line that every command uses: blocks -> calibrate -> encodings -> solver -> check -> images."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from vamp_torch.batch import repeated
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.devices import choose_device, is_out_of_memory, on_device, single_precision
from vamp_torch.engine.calibrate import calibrate
from vamp_torch.engine.checks import find_flags
from vamp_torch.engine.error_map import ErrorPredictor, LateMovement
from vamp_torch.engine.images import Images
from vamp_torch.engine.memory import blocks_that_fit, blocks_that_suit
from vamp_torch.errors import InputError
from vamp_torch.io.record import ARITHMETIC
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.settings import Settings
from vamp_torch.settings.choices import Kind
from vamp_torch.solvers import Solver, State, ZeroFilled

Watcher = Callable[[list[int], Tensor, State], None]
"""Is shown the indices and the images of the planes being solved, and the state, after each iteration."""


class Engine:
    """Each block's result is independent of the others in its batch."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.device = choose_device(settings.device, int(os.environ.get("LOCAL_RANK", 0)))
        with single_precision(self.device):
            self.solver: Solver[Any] = settings.build_solver(self.device)
            self.predict_error = ErrorPredictor(settings, self.device) if settings.error_map else None
            self._solvers: dict[Kind, Solver[Any]] = {}
            # A user's files may change later. Only the shipped network for series waits until it is needed.
            may_wait = settings.settings is None and settings.series_denoiser() != settings.chosen_denoiser()
            for kind in settings.kinds:
                if kind != "for_series" or not may_wait:
                    self._solver_of(kind)
        # Between threads. A user's code may keep state, and a user's batch size bounds the memory.
        self.may_be_shared = (
            self.device.type == "cpu" and not settings.runs_users_code and not settings.batch_size
        )
        self._most_that_fit = 2**31
        self._virtual_coils: dict[int, int] = {}  # the most that so many coils have needed

    def record(self) -> dict[str, Any]:
        """The settings, and the type in which a network of ours does its convolutions on this device."""
        record, denoiser = self.settings.record(), getattr(self.solver, "denoiser", None)
        if isinstance(denoiser, TunedNetwork):
            with torch.no_grad():
                record[ARITHMETIC] = str(denoiser.arithmetic(self.device)).removeprefix("torch.")
        if self.predict_error:
            record["error_map_calibrated"] = self.predict_error.is_calibrated
        return record

    def batch_size(self, block: Block) -> int:
        """Refuses blocks of which even one is too large."""
        suited = blocks_that_suit(block, self._expected_coils(block), self.device)
        return min(self.settings.batch_size or suited, self._most_that_fit)

    def most_at_once(self, block: Block) -> int:
        """How many such blocks the memory holds, over all batches under way."""
        return min(blocks_that_fit(block, self._expected_coils(block), self.device), self._most_that_fit)

    def _expected_coils(self, block: Block) -> int:
        # Between threads, what has been seen so far would make the batches differ from run to run.
        return ({} if self.may_be_shared else self._virtual_coils).get(block.coils, min(block.coils, 16))

    def __call__(self, block: Block, watcher: Watcher | None = None) -> Images:
        """The planes' images, on the blocks' device.

        A batch that runs out of memory is halved, so only a single block may have a `watcher`.
        """
        assert watcher is None or len(block) == 1
        if len(block) <= self._most_that_fit:
            try:
                return self.reconstruct(block, watcher)
            except torch.linalg.LinAlgError as error:
                raise InputError(
                    "The coils cannot be calibrated from these samples. "
                    "Check the data, or give sensitivity maps with --maps."
                ) from error
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(block) == 1:
                    remedy = "Use a device with more memory" + ", or add --frames alone" * (block.frames > 1)
                    raise InputError(
                        f"One slice does not fit in the memory of {self.device}. {remedy}."
                    ) from error
                self._most_that_fit = (len(block) + 1) // 2
        if self.device.type == "cuda":
            torch.cuda.empty_cache()  # cuFFT and cuBLAS cannot use what torch's pool holds
        middle = len(block) // 2
        return Images.join([self(block[:middle]), self(block[middle:])])

    @torch.no_grad()
    def reconstruct(self, block: Block, watcher: Watcher | None = None) -> Images:
        """The images of one batch that fits."""
        order, parts = [], []
        with single_precision(self.device):
            moved = block.apply(
                lambda tensor: tensor.to(self.device, non_blocking=self.device.type == "cuda")
            )
            for planes, encoding in calibrate(moved, self.settings):
                order += planes
                parts.append(self._solve(encoding, planes, watcher))
                self._virtual_coils[block.coils] = max(
                    encoding.coils, self._virtual_coils.get(block.coils, 1)
                )
        images = Images.join(parts)
        if order != sorted(order):
            images = images[sorted(range(len(order)), key=order.__getitem__)]
        return images.apply(lambda tensor: tensor.to(block.kspace.device))

    def solver_for(self, encoding: Encoding) -> Solver[Any]:
        if encoding.is_direct:
            return ZeroFilled()
        if encoding.frames > 1:
            return self._solver_of("for_series")
        return (
            self._solver_of("when_easy" if encoding.is_easy else "with_coils")
            if encoding.coils > 1
            else self.solver
        )

    def _solver_of(self, kind: Kind) -> Solver[Any]:
        if kind not in self._solvers:
            settings, for_series = self.settings.for_kind(kind), kind == "for_series"
            is_usual = settings is self.settings and not for_series
            self._solvers[kind] = (
                self.solver if is_usual else settings.build_solver(self.device, for_series=for_series)
            )
        return self._solvers[kind]

    def _solve(self, encoding: Encoding, planes: list[int], watcher: Watcher | None) -> Images:
        solver, problem = on_device(self.solver_for(encoding), encoding.kspace.device), encoding.problem()
        movement = LateMovement(solver.iterations)
        for state in solver.iterate_on(problem):
            if watcher:
                watcher(planes, self._images(encoding, encoding.as_planes(state.image))[1], state)
            if self.predict_error:
                movement.see(state.iteration, encoding.as_planes(getattr(state, "x1", state.image)))
        assert state.diverged is not None and encoding.reported_variance is not None
        solution, diverged = encoding.as_planes(state.image), repeated(state.diverged, len(planes))
        if encoding.noise_variance is not None or encoding.frames > 1:
            # The checks go plane by plane, and by the data alone: a wrong level must not excuse its image.
            problem = replace(encoding, noise_variance=None, frames=1).problem()
        image, shown = self._images(encoding, solution)
        arrays = {"image": shown, "reconstruction": shown.abs()}
        if self.predict_error:
            error = self.predict_error(encoding, problem, solution, image, movement)
            arrays["error"] = encoding.to_frame(error + 0j).abs()
        return Images(arrays, find_flags(encoding, problem, solution, diverged), encoding.reported_variance)

    def _images(self, encoding: Encoding, solution: Tensor) -> tuple[Tensor, Tensor]:
        """With the measured samples, in the solver's frame; and as the user gets it."""
        shown = image = encoding.to_image(solution)
        if self.settings.noise_reduction and not encoding.is_direct:
            shown = image + self.settings.noise_reduction * (encoding.to_own_image(solution) - image)
        return image, encoding.to_frame(shown)

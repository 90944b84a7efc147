"""The steps in a line, for one batch of blocks: prepare, calibrate, encode, solve and check."""

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from vamp_torch.batch import repeated
from vamp_torch.calibration.coils import mix_coils
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.devices import (
    choose_device,
    fetched,
    free_memory,
    is_out_of_memory,
    on_device,
    without_autocast,
)
from vamp_torch.engine.checks import calibration_flags, solution_flags
from vamp_torch.engine.error_map import ErrorPredictor
from vamp_torch.engine.images import Images, Solved
from vamp_torch.engine.memory import blocks_that_fit, blocks_that_suit
from vamp_torch.errors import InputError
from vamp_torch.io.record import ARITHMETIC
from vamp_torch.sampling import coils, steps
from vamp_torch.sampling.block import Block, Prepared, SliceCalibration
from vamp_torch.sampling.encoding import Encoding
from vamp_torch.sampling.steps import sampling_of
from vamp_torch.settings import Settings
from vamp_torch.settings.choices import Kind, kinds_of
from vamp_torch.settings.presets import PRESETS
from vamp_torch.solvers import Solver, State, ZeroFilled
from vamp_torch.solvers.two_lengths import one_solver_for

Watcher = Callable[[list[int], Tensor, State], None]
"""Is shown the numbers and the images of the planes being solved, and the state, after each iteration."""

Part = tuple[list[int], Images]  # the indices of some planes of a batch, and their images


class Engine:
    """Each block's result is independent of the others in its batch."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.device = choose_device(settings.device, int(os.environ.get("LOCAL_RANK", 0)))
        self._solvers: dict[Kind | None, Solver[Any]] = {}
        # A user's files may change later. Only the shipped network for series waits until it is needed.
        is_shipped = settings.chosen_denoiser("for_series") != settings.chosen_denoiser()
        with without_autocast(self.device):
            self.predict_error = ErrorPredictor(settings, self.device) if settings.error_map else None
            for kind in (None, *settings.kinds):
                if kind != "for_series" or not is_shipped or settings.settings is not None:
                    self.solver_of(kind)
        # Between threads. A user's code may keep state, and a user's batch size bounds the memory.
        self.may_be_shared = (
            self.device.type == "cpu" and not settings.runs_users_code and not settings.batch_size
        )
        self._most_that_fit: dict[Hashable, int] = defaultdict(lambda: 2**31)  # of each shape
        self.measure_memory()
        self._virtual_coils: dict[int, int] = {}  # the most that so many coils have needed

    def solver_of(self, kind: Kind | None) -> Solver[Any]:
        if kind not in self._solvers:
            self._solvers[kind] = self.settings.build_solver(self.device, kind)
        return self._solvers[kind]

    def record(self) -> dict[str, Any]:
        """The settings, and the type in which a network of ours does its convolutions on this device."""
        record, denoiser = self.settings.record(), getattr(self.solver_of(None), "denoiser", None)
        if isinstance(denoiser, TunedNetwork):
            with torch.no_grad():
                record[ARITHMETIC] = str(denoiser.arithmetic(self.device)).removeprefix("torch.")
        if self.predict_error:
            record["error_map_calibrated"] = self.predict_error.is_calibrated
        return record

    def measure_memory(self) -> None:
        """Before a run. Batches are sized while others are being solved, whose memory they will inherit."""
        self._free_memory = free_memory(self.device)

    def batch_size(self, block: Block) -> int:
        """Refuses blocks of which even one is too large."""
        suited = blocks_that_suit(block, self._expected_coils(block), self.device, self._free_memory)
        return min(self.settings.batch_size or suited, self._most_that_fit[block.shape])

    def most_at_once(self, block: Block) -> int:
        """How many such blocks the memory holds, over all batches under way."""
        fitting = blocks_that_fit(block, self._expected_coils(block), self.device, self._free_memory)
        return min(fitting, self._most_that_fit[block.shape])

    def _expected_coils(self, block: Block) -> int:
        # Between threads, what has been seen so far would make the batches differ from run to run.
        return ({} if self.may_be_shared else self._virtual_coils).get(block.coils, min(block.coils, 16))

    def __call__(self, block: Block, watcher: Watcher | None = None) -> list[Solved]:
        """With the images on the blocks' device. A batch that runs out of memory is halved."""
        if len(block) <= self._most_that_fit[block.shape]:
            with self._within_memory(block):
                return self.reconstruct(block, watcher)
            self._most_that_fit[block.shape] = (len(block) + 1) // 2
        if self.device.type == "cuda":
            torch.cuda.empty_cache()  # cuFFT and cuBLAS cannot use what torch's pool holds
        middle = len(block) // 2
        return [*self(block[:middle], watcher), *self(block[middle:], watcher)]

    def calibration_of(self, block: Block) -> SliceCalibration:
        """Of a batch of one, for the blocks of its slice to share."""
        self.batch_size(block)
        with self._within_memory(block), torch.no_grad(), without_autocast(self.device):
            return self.calibrated(block).calibrations[0]

    def calibrated(self, block: Block) -> Prepared:
        settings = self.settings
        needs_maps = block.needs_maps or bool(settings.noise_reduction)
        prepared = steps.prepare(replace(block, needs_maps=needs_maps).to(self.device))
        calibrations = steps.calibrate(
            prepared,
            with_maps=settings.solver_class.fills_gaps,
            lost_signal=PRESETS[settings.preset].lost_signal,
            real=settings.real,
        )
        return steps.calibrated(prepared, calibrations)

    def needs_solver(self, block: Prepared) -> list[bool]:
        """A full scan needs one only to reduce its noise."""
        is_wanted = block.unit.any(1) if self.settings.noise_reduction else block.has_gaps
        return (is_wanted & self.settings.solver_class.fills_gaps).tolist()

    @torch.no_grad()
    def reconstruct(self, block: Block, watcher: Watcher | None = None) -> list[Solved]:
        """Of one batch that fits."""
        with without_autocast(self.device):
            prepared = self.calibrated(block)
            parts = list(self._jointly_or_alone(prepared, watcher))
        order, images = (
            [plane for planes, _ in parts for plane in planes],
            Images.join([each for _, each in parts]),
        )
        if order != sorted(order):
            images = images[sorted(range(len(order)), key=order.__getitem__)]
        images, frames = images.apply(lambda tensor: fetched(tensor, block.kspace.device)), block.frames
        return [
            Solved(place, images[item * frames : (item + 1) * frames], calibration)
            for item, (place, calibration) in enumerate(zip(block.places, prepared.calibrations, strict=True))
        ]

    @contextmanager
    def _within_memory(self, block: Block) -> Iterator[None]:
        """Running out of memory ends the body, and is an error only for a single block."""
        try:
            yield
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            if len(block) == 1:
                remedy = "Use a device with more memory" + ", or add --frames alone" * (block.frames > 1)
                raise InputError(
                    f"One slice does not fit in the memory of {self.device}. {remedy}."
                ) from error

    def _jointly_or_alone(self, block: Prepared, watcher: Watcher | None) -> Iterator[Part]:
        """Frames that are solved alone still share their calibration."""
        are_joint = (
            [True] * len(block) if block.frames == 1 else sampling_of(block).suits_joint_solve(block).tolist()
        )
        for is_joint, planes, group in _groups(block, are_joint):
            yield from _among(planes, (self._by_operator if is_joint else self._alone)(group, watcher))

    def _alone(self, block: Prepared, watcher: Watcher | None) -> Iterator[Part]:
        """A frame that needs no solver is not solved alone either."""
        are_solved = self.needs_solver(frames := block.by_frame())
        for planes, images in self._by_operator(frames, watcher):
            yield planes, replace(images, alone=torch.full_like(images.alone, are_solved[planes[0]]))

    def _by_operator(self, block: Prepared, watcher: Watcher | None) -> Iterator[Part]:
        are_solved = self.needs_solver(block)
        may_pad = self.settings.solver_class.takes_padding and block.frames == 1
        sizes = [
            (min(count, 2), min(sets, 1)) if may_pad and is_solved else (count, sets)
            for is_solved, (count, sets) in zip(are_solved, coils.sizes_of(block), strict=True)
        ]
        kinds = zip(are_solved, sizes, sampling_of(block).operator_kinds(block), strict=True)
        for (needs_solver, *_), planes, group in _groups(block, kinds):
            if needs_solver:
                yield from _among(planes, self._by_solver(group, watcher))
            else:
                yield planes, self._without_solver(group, watcher)

    def _by_solver(self, block: Prepared, watcher: Watcher | None) -> Iterator[Part]:
        encoding = steps.encode(block, self.settings.operator_options)
        self._virtual_coils[block.coils] = max(encoding.coils, self._virtual_coils.get(block.coils, 1))
        solvers = [self.solver_of(kind) for kind in kinds_of(encoding)]
        # A watcher counts each slice's own iterations.
        if not watcher and (joined := one_solver_for(solvers, encoding.samples.device)):
            solvers = [joined] * len(block)
        for solver, planes, group in _groups(block, solvers):
            own = encoding if group is block else steps.encode(group, self.settings.operator_options)
            arrays, flags = self._solve(own, solver, watcher)
            flags = flags | calibration_flags(group, is_solved=True)
            yield (
                planes,
                Images(arrays, flags, group.reported_variance.flatten(), torch.zeros_like(flags).bool()),
            )

    def _without_solver(self, block: Prepared, watcher: Watcher | None) -> Images:
        image = sampling_of(block).direct_images(block, fits=self.settings.solver_class.fills_gaps)
        arrays, flags = (
            {"image": image, "reconstruction": image.abs()},
            calibration_flags(block, is_solved=False),
        )
        if watcher:
            watcher(block.plane_numbers, image, State(image=image, iteration=1, diverged=flags < 0))
        if self.predict_error and block.has_gaps.any():
            encoding = steps.encode(_first_virtual_coil(block.by_frame()), self.settings.operator_options)
            arrays["error"] = self._solve(encoding, ZeroFilled(), None)[0]["error"]
        elif self.predict_error:
            arrays["error"] = torch.zeros_like(image.real)
        return Images(arrays, flags, block.reported_variance.flatten(), torch.zeros_like(flags).bool())

    def _solve(
        self, encoding: Encoding, solver: Solver[Any], watcher: Watcher | None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The planes' arrays, and the flags that the solve raises."""
        solver, problem = on_device(solver, encoding.samples.device), encoding.problem()
        strength = self.settings.noise_reduction
        for state in solver.iterate_on(problem):
            if watcher:
                watcher(encoding.planes, encoding.to_image(state.image, noise_reduction=strength), state)
        assert state.diverged is not None
        solution, diverged = encoding.as_planes(state.image), repeated(state.diverged, len(encoding.planes))
        # The checks go plane by plane, and by the data alone: a wrong level must not excuse its image.
        is_plain = encoding.noise_variance is None and encoding.frames == 1
        checked = problem if is_plain else encoding.plane_problem()
        image, shown, residual = encoding.images_and_residual(checked, solution, strength)
        shown = encoding.placement(shown)
        arrays = {"image": shown, "reconstruction": shown.abs()}
        if self.predict_error:
            second = encoding.as_planes(solver.run(problem.mirrored()).image)
            error = self.predict_error(encoding, checked, solution, image, second)
            arrays["error"] = encoding.placement(error + 0j).abs()
        return arrays, solution_flags(encoding, checked, residual, diverged)


def _groups(block: Prepared, kinds: Iterable[Any]) -> Iterator[tuple[Any, list[int], Prepared]]:
    """The blocks of each kind, with that kind and the indices of their planes."""
    items: dict[Hashable, list[int]] = defaultdict(list)
    for item, kind in enumerate(kinds):
        items[kind].append(item)
    for kind, chosen in items.items():
        yield (
            kind,
            [item * block.frames + frame for item in chosen for frame in range(block.frames)],
            block[chosen],
        )


def _among(planes: Sequence[int], parts: Iterable[Part]) -> Iterator[Part]:
    """Parts of a group, as parts of the batch in which the group has these `planes`."""
    return (([planes[index] for index in indices], images) for indices, images in parts)


def _first_virtual_coil(block: Prepared) -> Prepared:
    """Without maps, the error of a zero-filled image is judged by that."""
    if not block.models:
        return block
    kspace = mix_coils(coils.mixing_of(block)[:, :1], block.kspace)
    return replace(block, kspace=kspace, maps=None, calibrations=(SliceCalibration(),) * len(block))

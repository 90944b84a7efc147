"""Planes of k-space to images, in batches on one device."""

import os
from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vamp_torch.batch import times
from vamp_torch.calibration.oversampling import remove_oversampling
from vamp_torch.devices import choose_device, is_out_of_memory
from vamp_torch.errors import InputError
from vamp_torch.operators import MultiCoil, Operator, SingleCoil
from vamp_torch.operators.fft import crop_image, to_image
from vamp_torch.pipeline.coils import VirtualCoils, combine_coils
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.presets import PRESETS
from vamp_torch.pipeline.settings import Settings
from vamp_torch.solvers import VDAMP, ZeroFilled

# Pixels per batch. A CPU is fastest while a batch stays in its cache.
_CPU_PIXELS, _ACCELERATOR_PIXELS = 4 * 128**2, 128 * 128**2


@dataclass(frozen=True)
class Images:
    image: Tensor  # (planes, h, w) complex
    diverged: Tensor  # (planes,) bool


class Reconstructor:
    """Calibrates and solves. Each plane's result is independent of the planes beside it."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.preset = settings, PRESETS[settings.preset]
        self.device = choose_device(settings.device, int(os.environ.get("LOCAL_RANK", 0)))
        self.solver = settings.build_solver().to(self.device)
        self._most_that_fit = 2**31

    def batch_size(self, planes: PlaneBatch) -> int:
        _, coils, rows, columns = planes.kspace.shape
        pixels = _CPU_PIXELS if self.device.type == "cpu" else _ACCELERATOR_PIXELS
        suited = max(1, pixels // (rows * columns * max(1, coils // 4)))
        return min(self.settings.batch_size or suited, self._most_that_fit)

    @torch.no_grad()
    def __call__(self, planes: PlaneBatch) -> Images:
        """The images, on the CPU. A batch that runs out of memory is halved."""
        if len(planes) <= self._most_that_fit:
            try:
                images = self._reconstruct(planes.apply(lambda tensor: tensor.to(self.device)))
                return Images(images.image.cpu(), images.diverged.cpu())
            except torch.linalg.LinAlgError as error:
                raise InputError("The coils cannot be calibrated. Check the data, or give --maps.") from error
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(planes) == 1:
                    raise InputError(f"One slice does not fit on {self.device}. Use more memory.") from error
                self._most_that_fit = (len(planes) + 1) // 2
        middle = len(planes) // 2
        halves = self(planes[:middle]), self(planes[middle:])
        return Images(
            torch.cat([half.image for half in halves]), torch.cat([half.diverged for half in halves])
        )

    def _reconstruct(self, planes: PlaneBatch) -> Images:
        unit = _power_of_two(planes.kspace)
        planes = _without_oversampling(replace(planes, kspace=times(1 / unit, planes.kspace)))
        image = combine_coils(to_image(planes.kspace))
        diverged = torch.zeros(len(planes), dtype=torch.bool, device=self.device)
        aliased = ~is_fully_sampled(planes.mask) & planes.kspace.flatten(1).any(1)
        if not isinstance(self.solver, ZeroFilled) and aliased.any():
            image[aliased], diverged[aliased] = self._solve(planes[aliased], unit[aliased])
        return Images(times(unit, crop_image(image, planes.image_shape)), diverged)

    def _solve(self, planes: PlaneBatch, unit: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.settings.noise_variance
        noise_variance = None if variance is None else (variance**0.5 / unit).square()
        if isinstance(self.solver, VDAMP):
            self.solver.probabilities = planes.probabilities
        if planes.kspace.shape[1] == 1:
            return self._iterate(
                planes.kspace[:, 0], SingleCoil(planes.mask, real=self.settings.real), noise_variance
            )
        coils = VirtualCoils(planes, self.preset.virtual_coils)
        if denoiser := getattr(self.solver, "denoiser", None):
            coils.refine_maps(denoiser, real=self.settings.real)
        operator = MultiCoil(planes.mask, coils.maps, real=self.settings.real, cg_steps=self.preset.cg_steps)
        image, diverged = self._iterate(coils.kspace, operator, noise_variance)
        return coils.with_measured_samples(image), diverged

    def _iterate(self, kspace: Tensor, operator: Operator, variance: Tensor | None) -> tuple[Tensor, Tensor]:
        (state,) = deque(self.solver.iterate(kspace, operator, noise_variance=variance), maxlen=1)
        assert state.diverged is not None
        return state.image.to(kspace.dtype), state.diverged


def _power_of_two(kspace: Tensor) -> Tensor:
    """A unit near each item's largest sample. Dividing by it is exact, and keeps squares within float32."""
    largest = torch.view_as_real(kspace).abs().flatten(1).amax(1)
    return torch.exp2(torch.frexp(largest).exponent.clamp(-126, 126).float())


def _without_oversampling(planes: PlaneBatch) -> PlaneBatch:
    kspace, mask = remove_oversampling(planes.kspace, planes.mask, planes.image_shape)
    grid = (kspace.shape[-2], kspace.shape[-1])
    if grid == planes.kspace.shape[-2:]:
        return planes
    calibration, maps, probabilities = planes.calibration, planes.maps, planes.probabilities
    if calibration is not None:
        lines = calibration.ne(0).any(1)
        for axis, size in zip((-2, -1), grid, strict=True):
            if size != lines.shape[axis]:  # a reference scan's readout may be the shorter one
                lines = lines.any(axis, keepdim=True).expand_as(lines)
        calibration = remove_oversampling(calibration, lines, grid)[0]
    return replace(
        planes,
        kspace=kspace,
        mask=mask,
        calibration=calibration,
        maps=None if maps is None else crop_image(maps, grid),
        probabilities=None if probabilities is None else crop_image(probabilities, grid),
    )


def is_fully_sampled(mask: Tensor) -> Tensor:
    """Whether the samples fill the grid, but for an even margin of zero padding."""
    solid = (mask == (mask.any(2, keepdim=True) & mask.any(1, keepdim=True))).flatten(1).all(1)
    for lines in (mask.any(2), mask.any(1)):
        size, count = lines.shape[1], lines.sum(1)
        before, after = lines.int().argmax(1), lines.flip(1).int().argmax(1)
        solid &= (before + count + after == size) & ((before - after).abs() <= 2) & (2 * count > size)
    return solid

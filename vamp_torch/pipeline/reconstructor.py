"""The line that every command uses: planes -> calibrate -> encodings -> solver -> images."""

import os
from collections.abc import Callable

import torch
from torch import Tensor

from vamp_torch.devices import choose_device, is_out_of_memory
from vamp_torch.errors import InputError
from vamp_torch.pipeline.calibrate import calibrate
from vamp_torch.pipeline.encoding import Encoding
from vamp_torch.pipeline.images import Images
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.settings import Settings
from vamp_torch.solvers import ZeroFilled

# Pixels per batch. A CPU is fastest while a batch stays in its cache.
_CPU_PIXELS, _ACCELERATOR_PIXELS = 4 * 128**2, 128 * 128**2

Watcher = Callable[[list[int], Tensor], None]
"""Is shown the indices and the images of the planes being solved, after each iteration."""


class Reconstructor:
    """Each plane's result is independent of the other slices in its batch."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.device = choose_device(settings.device, int(os.environ.get("LOCAL_RANK", 0)))
        self.solver = settings.build_solver().to(self.device)
        self._most_that_fit = 2**31

    def batch_size(self, planes: PlaneBatch) -> int:
        _, coils, rows, columns = planes.kspace.shape
        pixels = _CPU_PIXELS if self.device.type == "cpu" else _ACCELERATOR_PIXELS
        suited = max(1, pixels // (rows * columns * max(1, coils // 4)))
        return min(self.settings.batch_size or suited, self._most_that_fit)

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
        middle = len(planes) // 2
        return Images.join([self(planes[:middle]), self(planes[middle:])])

    @torch.no_grad()
    def reconstruct(self, planes: PlaneBatch, watcher: Watcher | None = None) -> Images:
        """The images of one batch that fits."""
        order, parts = [], []
        for indices, encoding in calibrate(
            planes.apply(lambda tensor: tensor.to(self.device)), self.settings
        ):
            order += indices
            parts.append(self._solve(encoding, indices, watcher))
        return Images.join(parts)[sorted(range(len(order)), key=order.__getitem__)].to(planes.kspace.device)

    def _solve(self, encoding: Encoding, indices: list[int], watcher: Watcher | None) -> Images:
        solver = ZeroFilled() if encoding.is_complete else self.solver
        for state in solver.iterate(
            encoding.kspace,
            encoding.operator,
            noise_variance=encoding.noise_variance,
            probabilities=encoding.probabilities,
        ):
            if watcher:
                watcher(indices, encoding.to_image(state.image))
        assert state.diverged is not None
        return Images.of(encoding.to_image(state.image), state.diverged)

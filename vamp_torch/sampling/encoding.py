"""What a solver is given, and the way back from its solution to the user's image."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from vamp_torch.batch import times
from vamp_torch.calibration.alignment import Alignment
from vamp_torch.calibration.linalg import median_where
from vamp_torch.errors import require
from vamp_torch.operators import Operator, Series
from vamp_torch.operators.fft import crop_image
from vamp_torch.sampling.block import Prepared
from vamp_torch.solvers import Problem


class OperatorOptions(NamedTuple):
    real: bool
    cg_steps: int
    lanczos_steps: int
    one_coil_keeps_samples: bool


class Placement(nn.Module):
    """From the solver's field of view, phase and units to the user's, for (planes, H, W) images."""

    unit: Tensor
    echo: Tensor | None
    offset: Tensor | None

    def __init__(self, block: Prepared, alignment: Alignment | None = None) -> None:
        super().__init__()
        self.image_shape = block.image_shape
        self.register_buffer("unit", block.unit.flatten())
        self.register_buffer("echo", None if alignment is None else alignment.echo)
        self.register_buffer("offset", None if alignment is None else alignment.offset)

    def forward(self, images: Tensor) -> Tensor:
        if self.echo is not None and self.offset is not None:
            images = Alignment(self.echo, self.offset).undo(images)
        return times(self.unit, crop_image(images, self.image_shape))


class Encoding(nn.Module):
    """A calibrated scan as `y = A x + w`, with the way from a solution `x` back to the scan's image.

    `Calibration.encode` makes it. It follows `to`, and all of it has gradients. The samples are whitened and
    compressed, peak near one, and have the echo and the object in the middle. So `x` has units and a field of
    view of its own, and only `to_image` makes an image of it.

    Attributes:
        samples: `y`, as (slices, H, W) for one coil and (slices, virtual coils, H, W) for several. A series
            has an axis of frames after that of the slices.
        operator: `A`: a `SingleCoil`, a `MultiCoil` or a `NonCartesian`, within a `Series` if there are
            frames. With two sets of maps, `x` has an axis of sets before H and W.
        planes: Which images these are, slice after slice, as indices into `result.image.reshape(-1, H, W)`.
        unit: What 1 in the samples stands for in the scan's units, for each of `planes`.

    Example:
        >>> import torch, vamp_torch
        >>> from vamp_torch.operators import SingleCoil, line_mask
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> scan = vamp_torch.Scan(SingleCoil(line_mask(32, 2))(truth), line_mask(32, 2))
        >>> encoding = vamp_torch.calibrate(scan).encode(scan)
        >>> x = encoding.operator.adjoint(encoding.samples).requires_grad_()  # or a solver's result
        >>> (encoding.to_image(x) - truth).abs().square().sum().backward()
        >>> x.grad.shape
        torch.Size([1, 32, 32])
    """

    samples: Tensor
    operator: Operator
    share: Tensor  # of k-space that each plane sampled
    pooled_share: Tensor | None  # of k-space that any frame of the plane's slice sampled
    noise_variance: Tensor | None  # of each plane, if the user gave it
    probabilities: Tensor | None

    model_error = 10**-1.9  # the share of the samples' energy that a sound scan may leave unexplained
    frames_help = True  # whether a series gains from a joint prior
    stack: tuple[int, ...] | None = None  # of a whole scan, whose images `to_image` then puts in order

    def __init__(
        self,
        block: Prepared,
        samples: Tensor,
        operator: Operator,
        placement: Placement,
        *,
        pooled_share: Tensor | None,
        probabilities: Tensor | None = None,
    ) -> None:
        """`samples` and `operator` have the planes as their batch."""
        super().__init__()
        self.frames, self.planes, self.placement = block.frames, block.plane_numbers, placement
        self.coils = samples.shape[1] if samples.ndim == 4 else 1
        self.operator = operator if self.frames == 1 else Series(operator, self.frames)
        self.register_buffer(
            "samples", samples if self.frames == 1 else samples.unflatten(0, block.unit.shape)
        )
        self.register_buffer("share", block.shares.flatten())
        self.register_buffer("pooled_share", pooled_share)
        self.register_buffer("probabilities", probabilities)
        given = block.noise_variance
        self.register_buffer("noise_variance", None if given is None else given.flatten())

    @property
    def unit(self) -> Tensor:
        return self.placement.unit

    def to_image(self, solution: Tensor, *, noise_reduction: float = 0) -> Tensor:
        """The complex image that `reconstruct` makes of a solution, in the scan's units and crop.

        Args:
            solution: What a solver returned for `samples` and `operator`.
            noise_reduction: From 0, which keeps the measured samples, to 1, which gives the solver's own
                image.

        Returns:
            A tensor in the shape of `Result.image`, or (len(planes), H, W) if only some slices are encoded.

        Raises:
            InputError: If the solution is not of the shape that `operator` takes.
        """
        shape = self.solution_shape
        require(solution.shape == shape, "The shape of the solution", tuple(solution.shape), str(shape))
        images = self.placement(self.images_of(self.as_planes(solution), noise_reduction)[1])
        if self.stack is None:
            return images
        in_order = images[sorted(range(len(images)), key=self.planes.__getitem__)]
        return in_order.reshape(*self.stack, *images.shape[1:])

    @property
    def solution_shape(self) -> tuple[int, ...]:
        operator = self.plane_operator
        maps, grid = getattr(operator, "maps", None), getattr(operator, "matrix", self.samples.shape[-2:])
        sets = maps.shape[1:2] if maps is not None and maps.ndim == 5 else ()
        return (*self.samples.shape[: 1 + (self.frames > 1)], *sets, *grid)

    @property
    def coil_counts(self) -> Tensor:
        """Of each plane, without the coils that only pad it."""
        live = getattr(self.plane_operator, "live_coils", None)
        return torch.full_like(self.share, self.coils) if live is None else live.sum(1).to(self.share)

    @property
    def plane_operator(self) -> Operator:
        return self.operator.operator if isinstance(self.operator, Series) else self.operator

    def as_planes(self, array: Tensor) -> Tensor:
        return array if self.frames == 1 else array.flatten(0, 1)

    def problem(self) -> Problem:
        """With an item for each plane, or for each series."""
        variance = self.noise_variance
        if variance is not None and self.frames > 1:
            variance = median_where(self.unit.view(-1, self.frames) >= 0, variance.view(-1, self.frames))
        probabilities = self.probabilities if self.frames == 1 else None
        return Problem(self.samples, self.operator, noise_variance=variance, probabilities=probabilities)

    def plane_problem(self) -> Problem:
        """With an item for each plane, and its noise level from its samples alone."""
        return Problem(self.as_planes(self.samples), self.plane_operator, probabilities=self.probabilities)

    def images_of(self, planes: Tensor, noise_reduction: float) -> tuple[Tensor, Tensor]:
        """Before their placement: with the measured samples, and with that much noise reduction."""
        image = self._with_samples(planes)
        return image, self._with_less_noise(image, planes, noise_reduction)

    def images_and_residual(
        self, problem: Problem, planes: Tensor, noise_reduction: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`images_of`, and `y - A x` of a problem whose items are the planes."""
        return *self.images_of(planes, noise_reduction), problem.y - problem.operator(planes)

    def unexplained_power(self, planes: Tensor) -> Tensor | None:
        """(planes, H, W): where the scanner's coils show what neither the maps nor the image explain."""
        return None

    def is_easy(self) -> list[bool]:
        """For each slice, whether its coils remove most of the aliasing, so that a short solve will do."""
        return [False] * len(self.samples)

    def _with_less_noise(self, image: Tensor, planes: Tensor, strength: float) -> Tensor:
        return image.lerp(self._own_image(planes), strength) if strength else image

    def _with_samples(self, planes: Tensor) -> Tensor:
        raise NotImplementedError

    def _own_image(self, planes: Tensor) -> Tensor:
        return planes.to(torch.complex64)

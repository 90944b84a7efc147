"""One operator for each frame of a series."""

from collections.abc import Callable

import torch
from torch import Tensor

from vamp_torch.batch import energy, inner, plus_times, repeated, times
from vamp_torch.errors import InputError, require
from vamp_torch.operators.base import Operator, Spectrum
from vamp_torch.operators.krylov import conjugate_gradients

_SHARING_ROUNDS, _STEPS_PER_ROUND = 2, 3
_SHARING_RIDGE = 0.03  # of a line that one frame samples


class Series(Operator):
    """A dynamic or multi-echo scan, `y_t = A_t x_t`, on images and samples of (batch, frames, ...).

    A solver treats each series as one item, with one scale and one noise level. "series-unet" and
    `SeriesPrior` denoise its frames together. Any other denoiser sees each frame alone.

    Args:
        operator: An operator that takes all frames as one batch, series after series. Its mask, trajectory
            and maps therefore have a first axis of batch * frames, or are the same for all.
        frames: The number of frames in each series.

    Raises:
        InputError: If `operator` is not an `Operator`, or the data have another number of frames.

    Example:
        >>> import torch
        >>> from vamp_torch.operators import Series, SingleCoil, line_mask
        >>> masks = torch.stack([line_mask(32, 3, seed=frame) for frame in range(5)])
        >>> operator = Series(SingleCoil(masks[:, None]), frames=5)
        >>> operator(torch.rand(1, 5, 24, 32) + 0j).shape
        torch.Size([1, 5, 24, 32])
    """

    has_frames = True

    def __init__(self, operator: Operator, frames: int) -> None:
        super().__init__()
        require(isinstance(operator, Operator), "The operator", operator, "an `Operator` of single frames")
        require(isinstance(frames, int) and frames >= 1, "frames", frames, "1 or more")
        self.operator, self.frames = operator, frames

    def forward(self, image: Tensor) -> Tensor:
        return self._by_frame(self.operator, image)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._by_frame(self.operator.adjoint, data)

    def normal(self, image: Tensor) -> Tensor:
        return self._by_frame(self.operator.normal, image)

    def as_samples(self, data: Tensor) -> Tensor:
        return self._by_frame(self.operator.as_samples, data)

    def measured(self, data: Tensor) -> Tensor:
        return self._by_frame(self.operator.measured, data)

    def sample_distances(self, data: Tensor) -> Tensor | None:
        return self._like_data(self.operator.sample_distances(self._frames(data)), data)

    def density_weighted(self, data: Tensor) -> tuple[Operator, Tensor | None]:
        weighted, weights = self.operator.density_weighted(self._frames(data))
        return self if weighted is self.operator else Series(weighted, self.frames), self._like_data(
            weights, data
        )

    def normal_gain(self, backprojection: Tensor) -> Tensor:
        frames = self._frames(backprojection)
        gains = self.operator.normal_gain(frames) * (energy(frames) > 0)  # an empty frame shows no gain
        gain = gains.view(-1, self.frames).amax(1)
        return torch.where(gain > 0, gain, 1)

    def linear_stage(
        self, r: Tensor, weight: Tensor, backprojection: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        weights = repeated(weight, len(r) * self.frames)
        start = None if guess is None else self._frames(guess)
        return self.operator.linear_stage(
            self._frames(r), weights, self._frames(backprojection), start
        ).reshape(r.shape)

    def spectrum(self, like: Tensor) -> Spectrum:
        frames = self._frames(like)
        values, shares = (
            part.expand(len(frames), -1).reshape(len(like), -1) for part in self.operator.spectrum(frames)
        )
        return Spectrum(values, shares / self.frames)

    def mean_eigenvalue(self, like: Tensor) -> Tensor:
        frames = self._frames(like)
        return self.operator.mean_eigenvalue(frames).expand(len(frames)).reshape(len(like), -1).mean(1)

    def first_guess(self, data: Tensor, backprojection: Tensor) -> Tensor:
        return self.shared_image(backprojection)

    def shared_image(self, backprojection: Tensor) -> Tensor:
        """The series c_t u that fits the samples best: one image u, with a factor for each frame.

        It holds the samples of all frames, so a solve that starts from it need not gather them step by step.
        """
        shape = backprojection.shape
        ridge = _SHARING_RIDGE * self.normal_gain(backprojection)
        factors = backprojection.new_ones(*shape[:2], *(1,) * (len(shape) - 2))
        image, mapped = torch.zeros_like(backprojection[:, 0]), torch.zeros_like(backprojection)

        def pooled(images: Tensor) -> Tensor:
            return (factors.conj() * images).sum(1)

        def matrix(x: Tensor) -> Tensor:
            return plus_times(pooled(self.normal(factors * x[:, None])), ridge, x)

        for _ in range(_SHARING_ROUNDS):
            image = conjugate_gradients(
                matrix,
                image,
                pooled(backprojection - factors * mapped) - times(ridge, image),
                steps=_STEPS_PER_ROUND,
                tolerance=1e-4,
            )
            in_each = image[:, None].expand(shape)
            mapped = self.normal(in_each)
            seen = inner(self._frames(in_each), self._frames(mapped)).view_as(factors)
            found = (in_each.conj() * backprojection).flatten(2).sum(2).view_as(factors)
            # A frame whose samples show little of the image keeps its factor.
            inertia = 1e-2 * seen.mean(1, keepdim=True) + torch.finfo(seen.dtype).tiny
            factors = (found + inertia * factors) / (seen + inertia)
        return factors * image[:, None]

    def _frames(self, series: Tensor) -> Tensor:
        if series.ndim < 3 or series.shape[1] != self.frames:
            raise InputError(
                f"An array of shape {tuple(series.shape)} does not hold {self.frames} frames. "
                "Give (batch, frames, ...)."
            )
        return series.flatten(0, 1)

    def _by_frame(self, function: Callable[[Tensor], Tensor], series: Tensor) -> Tensor:
        return function(self._frames(series)).unflatten(0, series.shape[:2])

    def _like_data(self, values: Tensor | None, data: Tensor) -> Tensor | None:
        """What broadcasts against the frames of `data`, so that it does against `data`."""
        if values is None or values.ndim < self.as_samples(data).ndim - 1 or len(values) == 1:
            return values
        return values.unflatten(0, data.shape[:2])

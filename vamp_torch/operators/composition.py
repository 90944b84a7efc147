"""One operator after another."""

import copy

from torch import Tensor

from vamp_torch.batch import times
from vamp_torch.errors import InputError
from vamp_torch.operators.base import Operator
from vamp_torch.operators.series import Series
from vamp_torch.operators.temporal_basis import TemporalBasis


class Composition(Operator):
    """`outer @ inner`. The samples are the outer operator's, and so is all that describes them."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        sampler = outer.operator if isinstance(outer, Series) else outer
        super().__init__(cg_steps=sampler.cg_steps, cg_tolerance=sampler.cg_tolerance)
        if (
            isinstance(outer, Series)
            and isinstance(inner, TemporalBasis)
            and len(inner.basis) != outer.frames
        ):
            raise InputError(
                f"A basis of shape {tuple(inner.basis.shape)} does not fit {outer.frames} frames. "
                "Give (frames, components)."
            )
        self.outer, self.inner = outer, inner
        self.lanczos_steps, self.has_frames = sampler.lanczos_steps, outer.has_frames

    def forward(self, image: Tensor) -> Tensor:
        return self.outer(self.inner(image))

    def adjoint(self, data: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(data))

    def normal(self, image: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.normal(self.inner(image)))

    def as_samples(self, data: Tensor) -> Tensor:
        return self.outer.as_samples(data)

    def measured(self, data: Tensor) -> Tensor:
        return self.outer.measured(data)

    def sample_distances(self, data: Tensor) -> Tensor | None:
        return self.outer.sample_distances(data)

    def density_weighted(self, data: Tensor) -> tuple[Operator, Tensor | None]:
        outer, weights = self.outer.density_weighted(data)
        weighted = copy.copy(self)
        weighted._modules = self._modules | {"outer": outer}
        return weighted, weights

    def normal_gain(self, backprojection: Tensor) -> Tensor:
        inner_gain = self.inner.normal_gain(backprojection)
        return inner_gain * self.outer.normal_gain(self.inner(times(1 / inner_gain, backprojection)))

    def first_guess(self, data: Tensor, backprojection: Tensor) -> Tensor | None:
        """Frames that each hold few samples are dim when zero-filled, and so are their coefficients."""
        guess = self.outer.first_guess(data, self.outer.adjoint(data))
        if guess is None:
            return None
        return times(1 / self.inner.normal_gain(backprojection), self.inner.adjoint(guess))

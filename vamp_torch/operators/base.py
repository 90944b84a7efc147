"""What a solver needs from a forward model."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from vamp_torch.batch import as_tensor, energy, inner, plus_times, random_signs, safe_ratio, times
from vamp_torch.operators.krylov import LinearMap, conjugate_gradients, lanczos_quadrature

_MOST_PROBES, _AMPLE_PROBED_PIXELS = 32, 2**16


class Spectrum(NamedTuple):
    """The eigenvalues of `A^H A`, from which VAMP predicts the error of its linear stage.

    Attributes:
        values: The eigenvalues, as (batch or 1, count).
        shares: The share of the pixels that each one stands for, in the same shape. A row sums to 1.
    """

    values: Tensor
    shares: Tensor

    def mean(self) -> Tensor:
        """The mean eigenvalue, `|A|_F^2 / N`, as (batch or 1,)."""
        return (self.shares * self.values).sum(-1)

    def mean_derivative(self, weight: Tensor) -> Tensor:
        """The linear stage's `alpha2 = tr(weight (A^H A + weight)^-1) / N`, for a `weight` of (batch,)."""
        return (self.shares * weight[:, None] / (self.values + weight[:, None])).sum(-1)


class Operator(nn.Module):
    """The base of forward models: a linear map `A` from (batch, H, W) images to measurements.

    A subclass defines `forward` and `adjoint`. The other methods have iterative defaults, which it may
    replace with closed forms. The operator may have any norm. `outer @ inner` applies `inner` and then
    `outer`, and a matrix in the place of `inner` stands for its `TemporalBasis`.

    Args:
        cg_steps: The most conjugate-gradient steps in one linear stage.
        cg_tolerance: The relative residual at which those steps stop.

    Attributes:
        lanczos_steps: The number of Lanczos steps that estimate the spectrum.
        has_frames: Whether the measurements are (batch, frames, ...).

    Example:
        >>> import torch
        >>> from vamp_torch.operators import Operator, SingleCoil, line_mask
        >>> class Shift(Operator):
        ...     def forward(self, image):
        ...         return image.roll(3, -1)
        ...
        ...     def adjoint(self, data):
        ...         return data.roll(-3, -1)
        >>> operator = SingleCoil(line_mask(32, 2)) @ Shift()
        >>> operator.normal(torch.rand(1, 24, 32) + 0j).shape
        torch.Size([1, 24, 32])
    """

    lanczos_steps = 20
    has_frames = False

    def __init__(self, *, cg_steps: int = 10, cg_tolerance: float = 1e-4) -> None:
        super().__init__()
        self.cg_steps, self.cg_tolerance = cg_steps, cg_tolerance

    def forward(self, image: Tensor) -> Tensor:
        """`A x`: the measurements of (batch, H, W) images, in any shape that starts with the batch."""
        raise NotImplementedError(f"{type(self).__name__} has no `forward`. Define it to return A x.")

    def adjoint(self, data: Tensor) -> Tensor:
        """`A^H y`, as (batch, H, W). An operator on real images returns a real tensor."""
        raise NotImplementedError(f"{type(self).__name__} has no `adjoint`. Define it to return A^H y.")

    def normal(self, image: Tensor) -> Tensor:
        """`A^H A x`, in the shape of `image`."""
        return self.adjoint(self(image))

    def __matmul__(self, inner: "Operator | Tensor | np.ndarray") -> "Operator":
        from vamp_torch.operators.composition import Composition, TemporalBasis  # both build on this class

        if isinstance(inner, Tensor | np.ndarray):
            inner = TemporalBasis(as_tensor(inner))
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def as_samples(self, data: Tensor) -> Tensor:
        """`data` as `forward` would return it. The MRI operators make fastMRI's real pairs complex."""
        return data

    def measured(self, data: Tensor) -> Tensor:
        """Booleans in the shape of `data`, which are true for its measured entries. By default all are."""
        return torch.ones_like(data, dtype=torch.bool)

    def sample_distances(self, data: Tensor) -> Tensor | None:
        """Each entry's distance from the centre of k-space, whose edge is at 1, or None if it has none.

        The distances broadcast against `data`. Without them, a solver cannot estimate the noise level.
        """
        return None

    def density_weighted(self, data: Tensor) -> tuple["Operator", Tensor | None]:
        """The operator `W^1/2 A` that solvers use in place of this one, and the weights `W`, if any."""
        return self, None

    def normal_gain(self, backprojection: Tensor) -> Tensor:
        """The factor by which `A^H A` brightens each image of `backprojection`, as (batch,)."""
        with torch.no_grad():
            unit = times(
                safe_ratio(backprojection.real.new_ones(()), backprojection.abs().flatten(1).amax(1)),
                backprojection,
            )
            gain = safe_ratio(inner(unit, self.normal(unit)), energy(unit))
        return torch.where(gain > 0, gain, 1)

    def first_guess(self, data: Tensor, backprojection: Tensor) -> Tensor | None:
        """Images to start a solve from, or None if there are none better than the zero-filled ones."""
        return None

    def linear_stage(
        self, r: Tensor, weight: Tensor, backprojection: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        """Solve `argmin |y - A x|^2 + weight |x - r|^2` for `x`, by default with conjugate gradients.

        Args:
            r: The (batch, H, W) images that the solution is drawn towards.
            weight: `gamma / gamma_w`, as (batch,).
            backprojection: `A^H y`, in the shape of `r`.
            guess: Where an iterative method starts. The default is `r`.

        Returns:
            The images `x`, in the shape of `r`.
        """
        start = r if guess is None else guess
        return conjugate_gradients(
            lambda x: plus_times(self.normal(x), weight, x),
            start,
            plus_times(backprojection - self.normal(start), weight, r - start),
            steps=self.cg_steps,
            tolerance=self.cg_tolerance,
        )

    def spectrum(self, like: Tensor) -> Spectrum:
        """The spectrum of `A^H A` on images shaped as `like`, by default from one Lanczos run."""
        with torch.no_grad():
            normal, probe = self._probed_part(random_signs(1, like)[0].expand_as(like))
            return Spectrum(*lanczos_quadrature(normal, probe, self.lanczos_steps))

    def _probed_part(self, probe: Tensor) -> tuple[LinearMap, Tensor]:
        """A^H A, or a part of it with the same spectrum, and the part of the probe that it takes."""
        return self.normal, probe

    def mean_eigenvalue(self, like: Tensor) -> Tensor:
        """`|A|_F^2 / N`. AMP needs it more exactly than the one probe of an estimated spectrum gives it."""
        if type(self).spectrum is not Operator.spectrum:
            return self.spectrum(like).mean()
        probes = random_signs(min(_MOST_PROBES, 1 + _AMPLE_PROBED_PIXELS // like[0].numel()), like)
        with torch.no_grad():
            images = [probe.expand_as(like) for probe in probes]
            return torch.stack([inner(image, self.normal(image)) / energy(image) for image in images]).mean(0)

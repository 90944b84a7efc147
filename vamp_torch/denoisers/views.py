"""A denoiser applied to a flipped or transposed image."""

from torch import Tensor

from vamp_torch.denoisers.divergence import Denoiser, checked
from vamp_torch.denoisers.loading import calling

# The eight symmetries of a square, as axes to flip and whether to transpose. Neighbours differ most.
_VIEWS = [
    (axes, transposed)
    for pair in (((), (-2, -1)), ((-1,), (-2,)), ((-2,), (-1,)), ((-2, -1), ()))
    for axes, transposed in zip(pair, (False, True), strict=True)
]


def in_view(denoiser: Denoiser, index: int) -> Denoiser:
    """A network errs differently in each view, so a solver that cycles through them averages errors away."""
    axes, transposed = _VIEWS[index % len(_VIEWS)]

    def turned(noisy: Tensor, sigma: Tensor) -> Tensor:
        view = noisy.flip(axes)
        with calling(denoiser):
            denoised = checked(denoiser, view.mT if transposed else view, sigma)
        return (denoised.mT if transposed else denoised).flip(axes)

    return turned

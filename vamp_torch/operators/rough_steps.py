"""A quicker linear stage for several coils, whose steps take fewer of them."""

import torch
from torch import Tensor

from vamp_torch.batch import per_item, plus_times
from vamp_torch.operators.krylov import conjugate_gradients
from vamp_torch.operators.multi_coil import MultiCoil, as_maps, power_of_coils, selects_rows

_FEW_STEPS = 4  # more would converge on the error of the rough maps


class MultiCoilWithRoughSteps(MultiCoil):
    """Only the first residual takes every coil, so the true solution is still a fixed point.

    `rough_maps` are the leading coils of a rotation of `maps` that leaves A^H A as it is. The power of the
    others bounds their share of A^H A. With it on the diagonal, no step can raise the cost.
    """

    _rough_maps: Tensor
    _shortfall: Tensor

    def __init__(self, mask: Tensor, maps: Tensor, rough_maps: Tensor, *, real: bool, cg_steps: int) -> None:
        super().__init__(mask, maps, real=real, cg_steps=cg_steps)
        rough_maps = as_maps(rough_maps, by_columns=selects_rows(self.mask))
        whole, kept = (power_of_coils(each.detach().flatten(1, -3)) for each in (self.maps, rough_maps))
        shortfall = (whole - kept).clamp(min=0)
        self.register_buffer("_rough_maps", rough_maps, persistent=False)
        self.register_buffer("_shortfall", shortfall if maps.ndim == 4 else shortfall[:, None], False)

    def linear_stage(
        self, r: Tensor, weight: Tensor, backprojection: Tensor, guess: Tensor | None = None
    ) -> Tensor:
        if self.cg_steps > _FEW_STEPS:
            return super().linear_stage(r, weight, backprojection, guess)
        start, loading = r if guess is None else guess, per_item(weight, r) + self._shortfall
        return conjugate_gradients(
            lambda x: torch.addcmul(self._normal(self._rough_maps, x), loading, x),
            start,
            plus_times(backprojection - self.normal(start), weight, r - start),
            steps=self.cg_steps,
            tolerance=self.cg_tolerance,
        )

"""What a worker prepares for a step, on its way to the device."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Carried:
    """A `DataLoader` pins its tensors and modules, and Lightning then moves them without a wait."""

    def pin_memory(self) -> Self:
        return self._apply(Tensor.pin_memory)

    def to(self, device: torch.device) -> Self:
        return self._apply(lambda tensor: tensor.to(device, non_blocking=device.type == "cuda"))

    def _apply(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {
            name: function(value) if isinstance(value, Tensor) else value._apply(function)
            for name, value in vars(self).items()
            if isinstance(value, Tensor | nn.Module | Carried)
        }
        return replace(self, **changed)

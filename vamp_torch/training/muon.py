"""Muon (Jordan et al. 2024) for convolutions. `torch.optim.Muon` takes only matrices, and no biases."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from vamp_torch.devices import choose_dtype

_MOMENTUM = 0.95
_SQUARE_DECAY = 0.99
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_UPDATE_RMS = 0.2  # AdamW's, so that its learning rates carry over


class Muon(torch.optim.Optimizer):
    """Kernels move along their orthogonalised momentum; vectors move as in Adam."""

    def __init__(self, parameters: Iterable[Tensor], *, lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, parameter.grad, group["lr"], group["weight_decay"])
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, lr: float, weight_decay: float) -> None:
        state = self.state[parameter]
        momentum = state.setdefault("momentum", torch.zeros_like(gradient)).lerp_(gradient, 1 - _MOMENTUM)
        direction = gradient.lerp(momentum, _MOMENTUM)
        if parameter.ndim > 1:
            parameter.mul_(1 - lr * weight_decay)
            update = _orthogonalise(direction.flatten(1)).reshape(parameter.shape)
        else:
            square = state.setdefault("square", gradient.square()).lerp_(gradient.square(), 1 - _SQUARE_DECAY)
            update = direction / (square.sqrt() + 1e-12)
        parameter.sub_(update, alpha=lr)


def _orthogonalise(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    a, b, c = _NEWTON_SCHULZ
    matrix = (matrix / (matrix.norm() + 1e-12)).to(choose_dtype("auto", matrix.device))
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix * (_UPDATE_RMS * matrix.shape[1] ** 0.5)

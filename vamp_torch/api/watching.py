"""What a callback is shown of a solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from vamp_torch.batch import times
from vamp_torch.engine.solve import Watcher
from vamp_torch.solvers import State


@dataclass(frozen=True)
class Step:
    """What the `callback` of `reconstruct` is given after each iteration.

    Attributes:
        iteration: The number of iterations so far. It starts again from 1 for each slice.
        planes: The images that are being solved, as indices into `result.image.reshape(-1, H, W)`.
            That is one slice, or several frames of one slice.
        image: Those images so far, as complex (len(planes), H, W), with the result's units and crop.
            They are a NumPy array if the k-space was, and otherwise a tensor on its device.
        state: The solver's own variables, such as `gamma1` and `alpha1`. They belong to the calibrated
            problem, whose units and field of view differ from the scan's. Do not change them.
    """

    iteration: int
    planes: list[int]
    image: Any
    state: State


Callback = Callable[[Step], object]


def watcher_for(
    callback: Callback, planes: list[int], units: Tensor | None, device: torch.device | None
) -> Watcher:
    """For one block, whose frames are `planes` of the scan and were divided by any `units`."""

    def watch(frames: list[int], image: Tensor, state: State) -> None:
        if units is not None:
            image = times(units[frames].to(image.device), image)
        shown = image.cpu().numpy() if device is None else image.to(device)
        callback(Step(state.iteration, [planes[frame] for frame in frames], shown, state))

    return watch

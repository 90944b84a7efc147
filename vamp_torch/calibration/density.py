"""The probabilities that a point mask was drawn with, estimated from the mask itself."""

import torch
from torch import Tensor
from torch.nn import functional

from vamp_torch.batch import safe_ratio

# A square of samples this wide is taken to be fully sampled by design, not by chance.
_FULL_SIDE = 5
# The local average reaches this share of each side, and at least this many samples, in two passes.
_REACH_SHARE = 1 / 32
_LEAST_REACH = 2


def estimate_probabilities(mask: Tensor) -> Tensor:
    """For centred (batch, H, W) masks: 1 in fully sampled regions, and elsewhere the local share of samples.

    The estimate is positive at every sample. Fully sampled regions stay out of the local average, since
    the density often drops at their edge.
    """
    sampled = mask[:, None].float()
    full = _dilate(1 - _dilate(1 - sampled))
    share = safe_ratio(_smooth(sampled - full), _smooth(1 - full))
    return torch.maximum(full, share)[:, 0]


def _dilate(plane: Tensor) -> Tensor:
    return functional.max_pool2d(plane, _FULL_SIDE, stride=1, padding=_FULL_SIDE // 2)


def _smooth(plane: Tensor) -> Tensor:
    rows, columns = (max(_LEAST_REACH, round(_REACH_SHARE * side)) for side in plane.shape[-2:])
    for reach in 2 * [(rows, 0), (0, columns)]:
        plane = functional.avg_pool2d(plane, (2 * reach[0] + 1, 2 * reach[1] + 1), stride=1, padding=reach)
    return plane

"""Geometric compression of maps (after Zhang et al., Magn Reson Med 69:571, 2013).

Under a mask of lines, each position along the readout is a problem of its own. Only a few coils see it, and
any rotation of its coils leaves A^H A as it is.
"""

import torch
from torch import Tensor

from vamp_torch.batch import per_item
from vamp_torch.calibration.linalg import hermitian_eigenpairs
from vamp_torch.operators.multi_coil import constant_along_axes

_STRIDE = 4  # pixels. Maps are smooth
_LOST_POWER = 1e-2  # of the maps. A few steps of conjugate gradients make no use of weaker directions


@torch.no_grad()
def with_fewer_coils(maps: Tensor, mask: Tensor) -> Tensor | None:
    """Maps of (batch, [sets,] coils, H, W) with nearly the same A^H A, or None if no mask is of lines."""
    by_sets = maps if maps.ndim == 5 else maps[:, None]
    has_columns, has_rows = (each.view(len(maps), -1).all(1) for each in constant_along_axes(mask))
    any_columns, any_rows = torch.stack([has_columns, has_rows]).any(1).tolist()
    if not (any_columns or any_rows):
        return None
    fewer = by_sets
    if any_rows:
        fewer = torch.where(per_item(has_rows, fewer), _by_row(by_sets.mT).mT, fewer)
    if any_columns:
        fewer = torch.where(per_item(has_columns, fewer), _by_row(by_sets), fewer)
    count = int(fewer.any((0, 1, 3, 4)).sum())
    return fewer[:, :, :count].view(*maps.shape[:-3], count, *maps.shape[-2:])


def _by_row(maps: Tensor) -> Tensor:
    """Each row's principal coils, strongest first. Those that an item does not need are zero."""
    rows = maps.permute(0, 3, 2, 1, 4)  # (batch, H, coils, sets, W)
    few = rows[..., ::_STRIDE].flatten(3)
    powers, directions = (each.flip(-1) for each in hermitian_eigenpairs(few @ few.mH))
    from_here_on = powers.sum(1).flip(1).cumsum(1).flip(1)
    is_needed = from_here_on > _LOST_POWER * from_here_on[:, :1]
    rotated = (directions * is_needed[:, None, None]).mH @ rows.flatten(3)
    return rotated.view(rows.shape).permute(0, 3, 2, 1, 4)

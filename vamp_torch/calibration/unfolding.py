"""How much of the aliasing the coils remove by themselves, which tells how long a solve must be."""

import torch
from torch import Tensor

from vamp_torch.batch import energy, random_signs
from vamp_torch.operators import MultiCoil
from vamp_torch.operators.fft import centre_crop, shape_within, to_image

_GRID = 64
_SPECTRUM_WIDTH = 16  # samples; most of an image's energy lies within it
_STEPS, _WEIGHT = 6, 1e-3


def unresolved_share(mask: Tensor, maps: Tensor) -> Tensor:
    """The share of a random low-resolution image's energy that a few steps of CG-SENSE fail to recover.

    For (batch, H, W) masks and (batch, coils, H, W) maps. It grows with wide gaps near the centre of k-space,
    and with coils that are few or alike.
    """
    shape = shape_within(mask, _GRID)
    rows, columns = (torch.arange(side, device=mask.device) for side in shape)
    coarse = maps[..., rows * mask.shape[1] // shape[0], :][..., columns * mask.shape[2] // shape[1]]
    operator = MultiCoil(centre_crop(mask, shape), coarse, cg_steps=_STEPS)
    distances = torch.hypot(rows[:, None].float() - shape[0] / 2, columns.float() - shape[1] / 2)
    spectrum = random_signs(1, coarse[:, 0])[0] * torch.exp(-((distances / _SPECTRUM_WIDTH) ** 2) / 4)
    # Where the maps are zero, there is nothing to recover.
    image = to_image(spectrum) * coarse.ne(0).any(1)
    weight = distances.new_full((len(mask),), _WEIGHT)
    recovered = operator.linear_stage(torch.zeros_like(image), weight, operator.normal(image))
    return energy(recovered - image) / energy(image)

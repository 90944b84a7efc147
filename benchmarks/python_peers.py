"""SigPy and DeepInverse as peers, on single-coil cases."""

from collections.abc import Callable
from pathlib import Path

import deepinv
import numpy as np
import sigpy.mri
import torch
from support import Case
from torch import Tensor, nn

from vamp_torch.denoisers.toolbox import import_toolbox
from vamp_torch.operators import SingleCoil
from vamp_torch.solvers import Problem

SIGMA_10_TO_20 = 1  # the toolbox's bin for the sigma that PnP-ADMM uses


def sigpy_l1_wavelet(case: Case, weight: float) -> Tensor:
    """SigPy has no real constraint, so the real part is taken at the end."""
    images = [
        sigpy.mri.app.L1WaveletRecon(kspace, np.ones_like(kspace), weight, show_pbar=False).run().real
        for kspace in case.kspace.numpy()
    ]
    return torch.from_numpy(np.stack(images))


class _OnRealPart(deepinv.models.Denoiser):
    """DeepInverse's own DnCNN with the toolbox's weights, batch norm folded."""

    def __init__(self, toolbox: Path) -> None:
        super().__init__()
        source = import_toolbox(toolbox).networks[SIGMA_10_TO_20]
        source.fold_batch_norm()
        self.network = deepinv.models.DnCNN(1, 1, depth=17, pretrained=None)
        theirs = [self.network.in_conv, *self.network.conv_list, self.network.out_conv]
        for target, layer in zip(theirs, (m for m in source.layers if isinstance(m, nn.Conv2d)), strict=True):
            sign = -1 if target is self.network.out_conv else 1  # it adds where the toolbox subtracts
            target.load_state_dict({name: sign * value for name, value in layer.state_dict().items()})

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        return torch.cat([self.network(x[:, :1]), torch.zeros_like(x[:, 1:])], 1)


def deepinv_admm(toolbox: Path, sigma: float, iterations: int) -> Callable[[Case], Tensor]:
    """Its PnP-ADMM, one slice at a time as ours is timed, with our scale and noise estimates."""
    prior = deepinv.optim.PnP(_OnRealPart(toolbox).eval())

    @torch.no_grad()
    def solve(case: Case) -> Tensor:
        images = []
        for kspace, mask in zip(case.kspace, case.mask, strict=True):
            problem = Problem(kspace, SingleCoil(mask, real=True))
            step = (problem.gamma_w / problem.gamma_of(sigma)).item()
            model = deepinv.optim.ADMM(
                deepinv.optim.L2(), prior, stepsize=step, g_param=sigma, max_iter=iterations
            )
            y = torch.view_as_real(kspace / problem.scale).permute(0, 3, 1, 2).contiguous()
            images.append(model(y, deepinv.physics.MRI(mask.float()))[0, 0] * problem.scale)
        return torch.stack(images)

    return solve

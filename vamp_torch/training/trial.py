"""A last test of a trained network. A falling loss does not show that the solver is stable with it."""

import warnings

import torch
from torch import nn

from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.operators import SingleCoil
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate, square_at_resolution

_SIDE = 64


def takes_only_real_images(network: nn.Module) -> bool:
    return isinstance(network, BinnedDnCNN) and network.architecture["parts"] == 1


def warn_unless_it_beats_zero_filling(network: nn.Module) -> None:
    """With the default preset, whose longer solve goes further astray than that of `fast`."""
    try:
        solved, zero_filled = _errors_on_a_test_scan(network)
    except RuntimeError as error:  # a user's module may take only its training size; the fit must not be lost
        cause = "".join(str(error).splitlines()[:1])
        warnings.warn(f"The trained network fails on a {_SIDE} x {_SIDE} test scan: {cause}", stacklevel=2)
        return
    if not solved < zero_filled:
        warnings.warn(
            f"The trained network is no better than zero-filling: its NMSE on a test scan is {solved:.1f} "
            f"dB, against {zero_filled:.1f} dB. Train it for more steps, or fine-tune a shipped network.",
            stacklevel=2,
        )


@torch.no_grad()
def _errors_on_a_test_scan(network: nn.Module) -> tuple[float, float]:
    real = takes_only_real_images(network)
    scan = simulate(square_at_resolution(head_slice(), _SIDE), phase="none" if real else "random")
    assert scan.mask is not None
    solver, device = Settings(denoiser=network).build_solver(), next(network.parameters()).device
    problem = solver.prepare(scan.kspace.to(device), SingleCoil(scan.mask, real=real))
    solved, zero_filled = (
        nmse_db(image.cpu(), scan.image).item() for image in (solver.run(problem).image, problem.zero_filled)
    )
    return solved, zero_filled

"""From the options of `vamp-torch train` to a Lightning module."""

from collections.abc import Sequence

import torch

from vamp_torch.denoisers.checkpoint import Network
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.loading import find_network
from vamp_torch.denoisers.unet import UNet
from vamp_torch.errors import InputError
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.on_iterates import IterateTraining
from vamp_torch.training.on_noise import NoiseTraining

_SMALL_DNCNN_DEPTH, _SMALL_DNCNN_WIDTH, _SMALL_DNCNN_BINS = 8, 48, (0, 10, 20, 40, 80, 500)


def build_module(
    *,
    network: str | None,
    start_from: str | None,
    depth: int | None,
    width: Sequence[int] | None,
    bins: Sequence[int] | None,
    full_resolution: bool,
    stage: str | None,
    steps: int,
    learning_rate: float | None,
    seed: int,
) -> DenoiserTraining:
    """A new network has the shipped one's shape, except where an option says otherwise."""
    torch.manual_seed(seed)
    model: Network
    if start_from is not None:
        if network or depth or width or bins or full_resolution:
            raise InputError(
                "--start-from already sets the network's shape. Leave out the other shape options."
            )
        model = find_network(start_from)
        if model.architecture.get("parts") == 1:
            raise InputError("The toolbox's networks cannot be trained further. Start from unet or dncnn.")
    elif network == "unet":
        if bins or full_resolution:
            raise InputError("A U-Net has no bins, and starts at half resolution. Use --network dncnn.")
        model = UNet(width, depth or 1) if width else UNet(depth=depth or 1)
    else:
        if width and len(width) > 1:
            raise InputError("A DnCNN has one width. Give one, or use --network unet.")
        model = BinnedDnCNN(
            depth or _SMALL_DNCNN_DEPTH,
            width[0] if width else _SMALL_DNCNN_WIDTH,
            bins or _SMALL_DNCNN_BINS,
            half_resolution=not full_resolution,
        )
    on_iterates = stage == "iterates" if stage else not isinstance(model, BinnedDnCNN)
    return (IterateTraining if on_iterates else NoiseTraining)(
        model,
        steps=steps,
        learning_rate=learning_rate or (5e-4 if start_from else 2e-3),
        fine_tuning=start_from is not None,
    )

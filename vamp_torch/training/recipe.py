"""From the options of `vamp-torch train` to a network and its Lightning module."""

from collections.abc import Sequence
from typing import Any

import torch

from vamp_torch.denoisers.checkpoint import Network
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.loading import find_network
from vamp_torch.denoisers.recurrent import RecurrentUNet, memory_for
from vamp_torch.denoisers.unet import UNet
from vamp_torch.errors import InputError
from vamp_torch.training.base import DenoiserTraining
from vamp_torch.training.on_iterates import FastIterateTraining, IterateTraining
from vamp_torch.training.on_noise import NoiseTraining
from vamp_torch.training.on_samples import SampleTraining
from vamp_torch.training.on_scans import ScanTraining

_SMALL_DNCNN_DEPTH, _SMALL_DNCNN_WIDTH, _SMALL_DNCNN_BINS = 8, 48, (0, 10, 20, 40, 80, 500)
_STAGES: dict[str, type[DenoiserTraining]] = {
    each.STAGE: each
    for each in (NoiseTraining, IterateTraining, FastIterateTraining, ScanTraining, SampleTraining)
}
_USUAL_STEPS, _STEPS_PER_SAMPLED_SLICE = 5000, 150


def build_network(
    *,
    network: str | None,
    start_from: str | None,
    depth: int | None,
    width: Sequence[int] | None,
    bins: Sequence[int] | None,
    full_resolution: bool,
    rescale: bool,
    seed: int,
) -> Network:
    torch.manual_seed(seed)
    if start_from is not None:
        if network or depth or width or bins or full_resolution or rescale:
            raise InputError(
                "--start-from already sets the network's shape. Leave out the other shape options."
            )
        model = find_network(start_from)
        if model.architecture.get("parts") == 1:
            raise InputError("The toolbox's networks cannot be trained further. Start from unet or dncnn.")
        return model
    if network in ("unet", "recurrent"):
        if bins or full_resolution or rescale:
            raise InputError(
                "--bins, --full-resolution and --rescale apply only to a DnCNN. "
                "Leave them out, or use --network dncnn."
            )
        if network == "recurrent" and width:
            return RecurrentUNet(width, depth or 1, memory_for(width[0]))
        kind = UNet if network == "unet" else RecurrentUNet
        return kind(width, depth or 1) if width else kind(depth=depth or 1)
    if width and len(width) > 1:
        raise InputError("A DnCNN has one width. Give one, or use --network unet.")
    return BinnedDnCNN(
        depth or _SMALL_DNCNN_DEPTH,
        width[0] if width else _SMALL_DNCNN_WIDTH,
        bins or _SMALL_DNCNN_BINS,
        half_resolution=not full_resolution,
        rescale=rescale,
    )


def build_module(
    network: Network, stage: str, *, steps: int | None, slices: int, **options: Any
) -> DenoiserTraining:
    if stage == "samples":
        steps = steps or min(_USUAL_STEPS, _STEPS_PER_SAMPLED_SLICE * slices)
    return _STAGES[stage](network, steps=steps or _USUAL_STEPS, **options)

"""Imports the D-AMP toolbox's MatConvNet DnCNNs, the paper's own denoiser. They are never shipped."""

import re
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from vamp_torch.denoisers.dncnn import BinnedDnCNN, DnCNN
from vamp_torch.errors import InputError

_BIN_IN_NAME = re.compile(r"sigma(\d+)to(\d+).*\.mat$", re.IGNORECASE)


def toolbox_files(folder: Path) -> dict[tuple[int, int], Path]:
    """The folder's networks by their bin, in rising order."""
    matches = ((_BIN_IN_NAME.search(path.name), path) for path in sorted(folder.iterdir()))
    files = {(int(match[1]), int(match[2])): path for match, path in matches if match and path.name[0] != "."}
    if not files:
        raise InputError(
            f"{folder} holds no D-AMP toolbox networks. Give the folder of DnCNN_*_sigma*to*.mat files."
        )
    return dict(sorted(files.items()))


def import_toolbox(folder: Path) -> BinnedDnCNN:
    files = toolbox_files(folder)
    edges = [low for low, _ in files] + [max(high for _, high in files)]
    networks = nn.ModuleList(_read_network(path) for path in files.values())
    widths = [layer.out_channels for layer in networks[0].modules() if isinstance(layer, nn.Conv2d)]
    denoiser = BinnedDnCNN(len(widths), widths[0], edges, parts=1)
    denoiser.networks = networks
    return denoiser


def _read_network(path: Path) -> DnCNN:
    from scipy.io import loadmat, matlab

    try:
        layers = loadmat(path, simplify_cells=True)["net"]["layers"]
        stored = [layer["weights"] for layer in layers if layer["type"] in ("conv", "bnorm")]
        depth = sum(layer["type"] == "conv" for layer in layers)
        network = DnCNN(depth, np.size(stored[0][1]), half_resolution=False, parts=1)
        ours = [layer for layer in network.layers if not isinstance(layer, nn.ReLU)]
        for layer, weights in zip(ours, stored, strict=True):
            layer.load_state_dict(_convert(layer, [torch.tensor(array).float() for array in weights]))
    except (
        matlab.MatReadError,
        zlib.error,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is not a MatConvNet DnCNN. Download the toolbox's file again."
        ) from error
    return network


def _convert(layer: nn.Module, weights: list[Tensor]) -> dict[str, Tensor]:
    if isinstance(layer, nn.Conv2d):
        kernel, bias = weights
        kernel = kernel.reshape(
            3, 3, layer.in_channels, layer.out_channels
        )  # the file drops axes of size one
        return {"weight": kernel.permute(3, 2, 0, 1), "bias": bias.reshape(-1)}
    assert isinstance(layer, nn.BatchNorm2d)
    gain, shift, moments = weights
    # MatConvNet stores a deviation that already includes its epsilon.
    variance = moments[:, 1].square() - layer.eps
    return {"weight": gain, "bias": shift, "running_mean": moments[:, 0], "running_var": variance}

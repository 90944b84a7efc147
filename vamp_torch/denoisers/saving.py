"""Storing a network that the user has trained."""

import copy
from pathlib import Path

import torch
from torch import nn

from vamp_torch.denoisers.checkpoint import is_storable, load_network, save_network
from vamp_torch.denoisers.dncnn import DnCNN
from vamp_torch.denoisers.loading import TunedNetwork
from vamp_torch.errors import InputError, require


def save_denoiser(network: nn.Module, path: str | Path) -> None:
    """Store a network for `load_denoiser` and `--denoiser`, in single precision.

    The file is in the safetensors format, and is written whole or not at all.

    Args:
        network: A `BinnedDnCNN`, or a network from `load_denoiser`, however it was trained since.
            It is left as it is.
        path: The file, such as "mine.safetensors". It may replace an earlier checkpoint, but no other file.

    Raises:
        InputError: If the network is of a class that the package cannot rebuild, if its weights are not
            finite, or if the file cannot be written.

    Example:
        >>> import vamp_torch
        >>> vamp_torch.save_denoiser(vamp_torch.load_denoiser("small-unet"), "mine.safetensors")
        >>> solver = vamp_torch.load_solver("fast", denoiser="mine.safetensors")
    """
    require(isinstance(path, str | Path), "The path", path, "a file's name, such as mine.safetensors")
    require(isinstance(network, nn.Module), "The network", network, "a module, such as a `BinnedDnCNN`")
    network = getattr(network, "_orig_mod", network)  # inside torch.compile's wrapper
    network = network.network if isinstance(network, TunedNetwork) else network
    stored = copy.deepcopy(network).float()
    for module in list(stored.modules()):
        if isinstance(module, DnCNN):
            module.unfold_batch_norm()
    if not is_storable(stored):
        raise InputError(
            f"This {type(network).__name__} cannot be rebuilt from a checkpoint. Give a `BinnedDnCNN` or a "
            "network from `load_denoiser`, with its own layers. A training module holds it as `.network`. "
            "For any other network, save its `state_dict`."
        )
    if not all(tensor.isfinite().all() for tensor in stored.state_dict().values()):
        raise InputError("Some weights are NaN or infinite. Train again with a lower learning rate.")
    _refuse_other_file(Path(path))
    save_network(stored, Path(path), torch.float32)


def _refuse_other_file(path: Path) -> None:
    if path.is_file() and path.stat().st_size:
        try:
            load_network(path)
        except InputError as error:
            raise InputError(f"{path} exists, and is not a checkpoint. Choose another name.") from error

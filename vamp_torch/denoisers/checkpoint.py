"""The denoiser checkpoint: a safetensors file whose metadata holds a version and the architecture."""

import json
import sys
import zipfile
from pathlib import Path
from typing import Any, TypeGuard

import safetensors
import safetensors.torch
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from vamp_torch.atomic import atomic_path
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.recurrent import RecurrentUNet
from vamp_torch.denoisers.series import SeriesUNet
from vamp_torch.denoisers.unet import UNet
from vamp_torch.errors import InputError

FORMAT_VERSION = 1

Network = BinnedDnCNN | UNet | RecurrentUNet
_KINDS = {"dncnn": BinnedDnCNN, "unet": UNet, "recurrent-unet": RecurrentUNet, "series-unet": SeriesUNet}


class _Skeleton(TorchFunctionMode):
    """Builds a network with no initial values, and gives up once it far outgrows its file's `tensors`."""

    def __init__(self, tensors: int) -> None:
        super().__init__()
        self.room = 2 * tensors

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Drawing values on the meta device would import torch's compiler, which takes as long as torch.
        if function.__name__.endswith(("normal_", "uniform_")):
            return args[0] if args else kwargs["tensor"]
        self.room -= function is torch.empty  # which is how torch's layers make their parameters
        if self.room < 0:
            raise ValueError("more layers than tensors")
        return function(*args, **(kwargs or {}))


def build_network(architecture: dict[str, Any]) -> Network:
    options = dict(architecture)
    return _KINDS[options.pop("kind")](**options)


def is_storable(network: nn.Module) -> TypeGuard[Network]:
    """Whether `load_network` would build the same layers. A subclass may compute something else."""
    if type(network) not in _KINDS.values():
        return False
    with torch.device("meta"), _Skeleton(sys.maxsize):
        rebuilt = build_network(vars(network)["architecture"])
    return repr(rebuilt) == repr(network)


def save_network(network: Network, path: Path, kernel_type: torch.dtype = torch.float16) -> None:
    """Kernels are nearly all of the file, and half precision does not change what they remove."""
    tensors = {
        name: (tensor.to(kernel_type) if tensor.ndim == 4 else tensor).contiguous().cpu()
        for name, tensor in network.state_dict().items()
    }
    metadata = {"format_version": str(FORMAT_VERSION), "architecture": json.dumps(network.architecture)}
    with atomic_path(path) as staged:
        staged.write_bytes(safetensors.torch.save(tensors, metadata))


def load_network(path: Path) -> Network:
    """The trainable float32 network in a checkpoint."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
        if int(metadata["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} comes from a newer vamp-torch. Upgrade to load it.")
        architecture = json.loads(metadata["architecture"])
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("bad tensors")
        with torch.device("meta"), _Skeleton(len(tensors)):
            network = build_network(architecture)
        network.load_state_dict(tensors, assign=True)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        if path.suffix in (".ckpt", ".pt", ".pth") and zipfile.is_zipfile(path):
            raise InputError(
                f"{path} is a PyTorch or Lightning pickle, not a vamp-torch checkpoint, and pickles are "
                "never loaded. Restore the network in Python, and store it with `save_denoiser`."
            ) from error
        raise InputError(
            f"{path} is damaged, or is not a vamp-torch checkpoint. "
            "Give a file from `vamp-torch train` or `save_denoiser`."
        ) from error
    return network.float()

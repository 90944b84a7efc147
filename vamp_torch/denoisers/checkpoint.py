"""The denoiser checkpoint: a safetensors file whose metadata holds a version and the architecture."""

import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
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


class _WithoutInitialValues(TorchFunctionMode):
    """Drawing them on the meta device would import torch's compiler, which takes as long as torch itself."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.__name__.endswith(("normal_", "uniform_")):
            return args[0] if args else kwargs["tensor"]
        return function(*args, **(kwargs or {}))


def build_network(architecture: dict[str, Any]) -> Network:
    options = dict(architecture)
    return _KINDS[options.pop("kind")](**options)


def save_network(network: Network, path: Path) -> None:
    # Half precision loses nothing in kernels, which are nearly all of the file.
    tensors = {
        name: (tensor.half() if tensor.ndim == 4 else tensor).contiguous().cpu()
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
        # Check the declared size against the file before building anything of that size.
        layers = architecture["depth"] * len(architecture.get("bins") or architecture["widths"])
        if layers > len(tensors) or not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("bad tensors")
        with torch.device("meta"), _WithoutInitialValues():
            network = build_network(architecture)
        network.load_state_dict(tensors, assign=True)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole vamp-torch checkpoint. Give a file that `vamp-torch train` wrote."
        ) from error
    return network.float()

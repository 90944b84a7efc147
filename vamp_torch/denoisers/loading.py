"""Denoisers by name or path, made ready for fast inference, and the calling of a user's own."""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from vamp_torch.denoisers.bm3d import BM3D
from vamp_torch.denoisers.checkpoint import Network, load_network
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.dncnn import DnCNN
from vamp_torch.denoisers.recurrent import Hints, RecurrentUNet
from vamp_torch.denoisers.toolbox import import_toolbox, toolbox_files
from vamp_torch.devices import choose_dtype
from vamp_torch.errors import InputError, require

SHIPPED = ("unet", "small-unet", "dncnn")


class TunedNetwork(nn.Module):
    """A frozen network with batch norm folded and channels last, in a precision that suits its device."""

    def __init__(self, network: Network, precision: str) -> None:
        super().__init__()
        choose_dtype(precision, torch.device("cpu"))  # refuse an unknown name now
        for module in list(network.modules()):
            if isinstance(module, DnCNN):
                module.fold_batch_norm()
        network.to(memory_format=torch.channels_last)
        self.network, self.precision = network.eval().requires_grad_(False), precision

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        sigma = (
            torch.as_tensor(sigma, device=noisy.device).to(noisy.real.dtype).reshape(-1).expand(len(noisy))
        )
        with self._in_precision(noisy.device):
            return self.network(noisy, sigma)

    def _in_precision(self, device: torch.device) -> AbstractContextManager[Any]:
        dtype = choose_dtype(self.precision, device)
        if dtype == torch.float32:
            return nullcontext()
        # A CUDA graph cannot be captured with autocast's cache on.
        return torch.autocast(device.type, dtype, cache_enabled=False)


class TunedRecurrentNetwork(TunedNetwork):
    def recur(self, noisy: Tensor, sigma: Tensor, hints: Hints) -> tuple[Tensor, Tensor]:
        assert isinstance(self.network, RecurrentUNet)
        with self._in_precision(noisy.device):
            return self.network.recur(noisy, sigma, hints)


def load_denoiser(name: str | Path = "unet", *, precision: str = "auto") -> nn.Module:
    """A denoiser `(noisy, sigma)`: "unet", "small-unet", "dncnn", "bm3d", a checkpoint or a toolbox folder.

    `precision` is "auto", "fp32", "bf16" or "fp16", and applies to a network's convolutions.
    """
    require(isinstance(name, str | Path), "The denoiser", name, "a name or a path")
    require(isinstance(precision, str), "The precision", precision, "auto, fp32, bf16 or fp16")
    return BM3D() if name == "bm3d" else tuned(find_network(_locate(name)), precision)


@contextmanager
def calling(denoiser: Denoiser) -> Iterator[None]:
    """Tells a denoiser that cannot take `(noisy, sigma)` from one that fails inside."""
    try:
        yield
    except TypeError as error:
        try:
            inspect.signature(getattr(denoiser, "forward", denoiser)).bind("noisy", "sigma")
        except TypeError:
            raise InputError(
                "The denoiser cannot be called with (noisy, sigma). "
                "Give a function of both, or what `load_denoiser` returns."
            ) from error
        except ValueError:  # compiled code has no signature
            pass
        raise


def tuned(network: Network, precision: str) -> TunedNetwork:
    """The network, changed in place for inference."""
    return (TunedRecurrentNetwork if isinstance(network, RecurrentUNet) else TunedNetwork)(network, precision)


def find_network(name: str | Path) -> Network:
    """The trainable network behind a name or path."""
    path = _locate(name, "network", SHIPPED)
    return import_toolbox(path) if path.is_dir() else load_network(path)


def file_stamp(name: str | Path) -> tuple[tuple[Path, int, int], ...]:
    """The denoiser's files, with enough to notice that one has changed."""
    if name == "bm3d":
        return ()
    path = _locate(name).resolve()
    files = toolbox_files(path).values() if path.is_dir() else [path]
    return tuple((file, file.stat().st_size, file.stat().st_mtime_ns) for file in files)


def fingerprint(name: str | Path) -> str:
    """A label that changes whenever the denoiser's weights do."""
    return "bm3d" if name == "bm3d" else f"{_locate(name).resolve().stem}@{_digest(file_stamp(name))}"


@functools.lru_cache(maxsize=16)
def _digest(stamp: tuple[tuple[Path, int, int], ...]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file, *_ in stamp)).hexdigest()[:12]


def shipped_path(name: str) -> Path:
    # A wheel carries the weights inside the package; a checkout keeps them beside it.
    here = Path(__file__).resolve().parent
    folder = here / "weights" if (here / "weights").is_dir() else here.parents[1] / "denoisers"
    return folder / f"{name}.safetensors"


def _locate(name: str | Path, kind: str = "denoiser", names: tuple[str, ...] = (*SHIPPED, "bm3d")) -> Path:
    if name in SHIPPED:
        return shipped_path(str(name))
    if not Path(name).exists():
        raise InputError(
            f"There is no {kind} {str(name)!r}. Use {', '.join(names)}, a checkpoint or a toolbox folder."
        )
    return Path(name)

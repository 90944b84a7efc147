"""Denoisers by name or path, made ready for fast inference, and the calling of a user's own."""

import functools
import hashlib
import inspect
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from vamp_torch.denoisers.bm3d import BM3D
from vamp_torch.denoisers.channels import sigma_per_image
from vamp_torch.denoisers.checkpoint import Network, load_network
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.dncnn import DnCNN
from vamp_torch.denoisers.hints import Hints, takes_frames, takes_hints
from vamp_torch.denoisers.kernel.library import instructions, why_no_kernel
from vamp_torch.denoisers.toolbox import import_toolbox, toolbox_files
from vamp_torch.denoisers.unet import UNetLayers
from vamp_torch.devices import WithoutTF32, choose_dtype, on_device
from vamp_torch.errors import InputError, require

SHIPPED = ("unet", "small-unet", "series-unet", "dncnn")
_CPU = torch.device("cpu")


class TunedNetwork(nn.Module):
    """A frozen network with batch norm folded and channels last, in a precision that suits its device."""

    def __init__(self, network: Network, precision: str) -> None:
        super().__init__()
        # Kept for each device, because the compiler cannot trace the choice.
        self._float_types = {_CPU: choose_dtype(precision, _CPU)}
        for module in list(network.modules()):
            if isinstance(module, DnCNN):
                module.fold_batch_norm()
        network.to(memory_format=torch.channels_last)
        self.network, self.precision = network.eval().requires_grad_(False), precision
        self._suits_int16 = precision == "auto" and isinstance(network, UNetLayers) and not why_no_kernel()

    @property
    def takes_hints(self) -> bool:
        return takes_hints(self.network)

    @property
    def takes_frames(self) -> bool:
        return takes_frames(self.network)

    def forward(self, noisy: Tensor, sigma: Tensor | float, hints: Hints | None = None) -> Any:
        if next(self.parameters()).device != noisy.device:  # inside a user's function, which no one can move
            return on_device(self, noisy.device)(noisy, sigma, hints)
        sigma = sigma_per_image(sigma, noisy)
        inputs = (noisy, sigma) if hints is None else (noisy, sigma, hints)
        dtype = self.arithmetic(noisy.device, noisy, sigma, *(hints or ()))
        if dtype == torch.int16:
            return self.network(*inputs, int16=True)
        if dtype == torch.float32 and torch.compiler.is_compiling():  # the compiler obeys only torch's switch
            return self.network(*inputs)
        if dtype == torch.float32:
            with WithoutTF32():
                return self.network(*inputs)
        # A CUDA graph cannot be captured with autocast's cache on.
        with torch.autocast(noisy.device.type, dtype, cache_enabled=False):
            return self.network(*inputs)

    def arithmetic(self, device: torch.device, *inputs: object) -> torch.dtype:
        """The type of the convolutions, for a call with these inputs. Rounding has no true gradient."""
        weights = list(self.network.parameters())
        needs_gradients = any(_is_differentiated(each) for each in (*inputs, *weights))
        if (
            self._suits_int16
            and device.type == "cpu"
            and weights[0].dtype == torch.float32
            and not needs_gradients
        ):
            return torch.int16
        return self._float_type(device)

    def _float_type(self, device: torch.device) -> torch.dtype:
        if device not in self._float_types:
            self._float_types[device] = choose_dtype(self.precision, device)
        return self._float_types[device]

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        """What `to` and `cuda` call."""
        super()._apply(*arguments, **options)
        self._float_type(next(self.parameters()).device)
        return self


def _is_differentiated(value: object) -> bool:
    if not isinstance(value, Tensor):
        return False
    return (torch.is_grad_enabled() and value.requires_grad) or unpack_dual(value).tangent is not None


def describe_arithmetic(device: torch.device, precision: str = "auto") -> str:
    """One sentence on how a U-Net's convolutions run on this device, and why."""
    in_torch = f"The U-Nets run in {str(choose_dtype(precision, device)).removeprefix('torch.')} in PyTorch"
    if precision != "auto":
        return f"{in_torch}, as --precision {precision} asks."
    if reason := why_no_kernel() if device.type == "cpu" else "the int16 kernel is only for CPUs":
        return f"{in_torch}, because {reason}."
    return f"The U-Nets run in the int16 kernel, with {instructions()}, unless gradients are needed."


def load_denoiser(name: str | Path = "unet", *, precision: str = "auto") -> nn.Module:
    """Load a denoiser, ready for inference.

    Args:
        name: "unet" (the default network), "small-unet", "dncnn", "bm3d", the path of a checkpoint, or a
            folder of the D-AMP toolbox's networks. "series-unet" also takes (batch, frames, H, W), and
            denoises the frames together.
        precision: The type of a network's convolutions: "fp32", "bf16", "fp16", or "auto" for the fastest
            type that suits the device.

    Returns:
        A `Denoiser` as a module on the CPU. Its weights are frozen until you call `requires_grad_()`.

    Raises:
        InputError: If there is no such denoiser, or its file is damaged or from a later release.

    Example:
        >>> import torch, vamp_torch
        >>> truth = torch.zeros(1, 32, 32) + 0j
        >>> truth[:, 8:24, 6:20] = 1
        >>> noisy = truth + 0.1 * torch.complex(*torch.randn(2, 1, 32, 32))
        >>> denoised = vamp_torch.load_denoiser("unet")(noisy, torch.tensor([0.1]))
        >>> bool((denoised - truth).norm() < 0.5 * (noisy - truth).norm())
        True
    """
    require(isinstance(name, str | Path), "The denoiser", name, "a name or a path")
    require(isinstance(precision, str), "The precision", precision, "auto, fp32, bf16 or fp16")
    return BM3D() if name == "bm3d" else TunedNetwork(find_network(_locate(name)), precision)


class calling:
    """Tells a denoiser that cannot take `(noisy, sigma)` from one that fails inside.

    It is a class because the compiler of torch 2.6 cannot enter a `contextmanager`.
    """

    def __init__(self, denoiser: Denoiser) -> None:
        self.denoiser = denoiser

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if not isinstance(error, TypeError):
            return
        try:
            inspect.signature(getattr(self.denoiser, "forward", self.denoiser)).bind("noisy", "sigma")
        except TypeError:
            raise InputError(
                "The denoiser cannot be called with (noisy, sigma). "
                "Give a function of both, or what `load_denoiser` returns."
            ) from error
        except ValueError:  # compiled code has no signature
            pass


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

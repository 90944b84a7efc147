"""Choosing a device, and the precision that it is fast at."""

import copy
import functools
import os
import platform
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from vamp_torch.errors import InputError

Module = TypeVar("Module", bound=nn.Module)
_Sizes = int | Sequence[int]

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
# CUDA's libraries and driver allocate outside torch's pool, and a CPU has no error type of its own.
_OUT_OF_MEMORY = ("out of memory", "ALLOC_FAILED", "DefaultCPUAllocator", "bad_alloc")


def choose_device(name: str | torch.device = "auto", local_rank: int = 0) -> torch.device:
    """The named device. A GPU with no index is shared out by `local_rank`."""
    if name != "auto":
        return _usable(name, local_rank, "Use --device auto or cpu.")
    try:
        return _usable("cuda" if torch.cuda.is_available() else "cpu", local_rank, "The CPU is used instead.")
    except InputError as error:
        warnings.warn(str(error), stacklevel=2)
        return torch.device("cpu")


def _usable(name: str | torch.device, local_rank: int, way_on: str) -> torch.device:
    try:
        device = torch.device(name)
        refuse_apple_gpu(device, way_on)
        if device.type == "cuda" and device.index is None and local_rank:
            device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.zeros(1, dtype=torch.complex64, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError, ZeroDivisionError, TypeError) as error:
        cause = "".join(str(error).splitlines()[:1])[:120]
        raise InputError(f"There is no usable device {str(name)!r} here ({cause}). {way_on}") from error
    return device


def refuse_apple_gpu(device: torch.device, way_on: str) -> None:
    if device.type == "mps":
        raise InputError(f"Apple's GPU (mps) is not supported, because it lacks double precision. {way_on}")


def on_device(module: Module, device: torch.device) -> Module:
    """The module if it is there already, or else a copy, through which gradients still reach the original."""
    tensors = [*module.parameters(), *module.buffers()]
    if all(tensor.device == device for tensor in tensors):
        return module
    return copy.deepcopy(module, {id(tensor): tensor.to(device) for tensor in tensors})


def without_autocast(device: torch.device) -> torch.autocast:
    """Sets aside the caller's autocast, which calibration and FFTs cannot follow."""
    return torch.autocast(device.type, enabled=False)


class WithoutTF32(TorchFunctionMode):
    """Keeps this thread's 2-D convolutions in float32, which cuDNN would round to 10 bits of mantissa.

    Torch's own switch holds for the whole process, so each convolution is told instead.
    """

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if function in _WITHOUT_TF32 and not args[0].is_meta:  # which older torch cannot convolve in this way
            function = _WITHOUT_TF32[function]
        return function(*args, **(kwargs or {}))


def _conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: _Sizes = 1,
    padding: _Sizes = 0,
    dilation: _Sizes = 1,
    groups: int = 1,
    *,
    output_padding: _Sizes | None = None,
) -> Tensor:
    """An `output_padding` makes it transposed."""
    cudnn = torch.backends.cudnn
    return torch._convolution(
        input,
        weight,
        bias,
        stride=_pair(stride),
        padding=_pair(padding),
        dilation=_pair(dilation),
        transposed=output_padding is not None,
        output_padding=_pair(output_padding or 0),
        groups=groups,
        benchmark=cudnn.benchmark,
        deterministic=cudnn.deterministic or torch.are_deterministic_algorithms_enabled(),
        cudnn_enabled=cudnn.enabled,
        allow_tf32=False,
    )


def _conv_transpose2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: _Sizes = 1,
    padding: _Sizes = 0,
    output_padding: _Sizes = 0,
    groups: int = 1,
    dilation: _Sizes = 1,
) -> Tensor:
    return _conv2d(input, weight, bias, stride, padding, dilation, groups, output_padding=output_padding)


def _pair(sizes: _Sizes) -> Sequence[int]:
    return (sizes, sizes) if isinstance(sizes, int) else sizes


_WITHOUT_TF32: dict[object, Callable[..., Tensor]] = {
    torch.conv2d: _conv2d,
    torch.conv_transpose2d: _conv_transpose2d,
}


def pinned(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An empty tensor in pinned memory, or in plain memory where the system will not pin so much."""
    try:
        return torch.empty(shape, dtype=dtype, device="cpu", pin_memory=True)
    except RuntimeError:
        return torch.empty(shape, dtype=dtype, device="cpu")


def fetched(tensor: Tensor, device: torch.device) -> Tensor:
    """On `device`. From CUDA to the host, pinned memory makes the copy over ten times as quick."""
    if tensor.is_cuda and device.type == "cpu":
        return pinned(tensor.shape, tensor.dtype).copy_(tensor)
    return tensor.to(device)


def free_memory(device: torch.device) -> int:
    """In bytes. On the host it is the machine's whole memory, or its container's, since caches give way."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(needed: int, free: int, what: str, remedy: str = "give less at a time") -> None:
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 2**30:.1f} GiB, and can have {free / 2**30:.1f} at most. "
            f"Use a machine with more memory, or {remedy}."
        )


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    """The type for a network's convolutions. FFTs and solver state always stay in float32."""
    if precision == "auto":
        return torch.bfloat16 if _is_fast_at_bfloat16(device) else torch.float32
    if precision not in _DTYPES:
        raise InputError(f"There is no precision {precision!r}. Use auto, fp32, bf16 or fp16.")
    return _DTYPES[precision]


def _is_fast_at_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device) >= (8, 0)
    # Without these instructions bfloat16 is emulated. Intel's are slower than float32 too,
    # so there it needs the matrix unit, which a virtual machine may hide.
    return device.type == "cpu" and _cpu_has("avx512_bf16") and (_cpu_has("amx_tile") or not _is_intel())


def _cpu_has(instructions: str) -> bool:
    return getattr(torch.cpu, f"_is_{instructions}_supported", lambda: False)()


@functools.cache
def _is_intel() -> bool:
    with suppress(OSError), Path("/proc/cpuinfo").open() as description:
        return "GenuineIntel" in description.read(200)
    return "GenuineIntel" in platform.processor()


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(
        words in str(error) for words in _OUT_OF_MEMORY
    )

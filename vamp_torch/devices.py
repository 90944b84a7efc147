"""Choosing a device, and the precision that it is fast at."""

import copy
import functools
import os
import platform
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import torch
from torch import nn

from vamp_torch.errors import InputError

Module = TypeVar("Module", bound=nn.Module)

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

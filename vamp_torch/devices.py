"""Choosing a device, and the precision that it is fast at."""

import torch

from vamp_torch.errors import InputError

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_device(name: str | torch.device = "auto", local_rank: int = 0) -> torch.device:
    """The named device. A GPU with no index is shared out by `local_rank`."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and local_rank:
            device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.zeros(1, dtype=torch.complex64, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError, ZeroDivisionError) as error:
        raise InputError(
            f"There is no usable device {str(name)!r} here. Use --device auto or cpu."
        ) from error
    return device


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
    # Without these instructions bfloat16 is emulated, and slower than float32.
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


def is_out_of_memory(error: Exception) -> bool:
    """On a CPU, torch has no type of its own for this."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "DefaultCPUAllocator" in str(error)

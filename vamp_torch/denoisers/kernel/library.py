"""Loading the compiled kernel, and calling it on tensors. The structures mirror those of convolution.c."""

import ctypes
import functools
from ctypes import POINTER, c_bool, c_float, c_int, c_int64, c_void_p

import torch
from torch import Tensor

from vamp_torch.denoisers.kernel.build import SOURCE, library_name

_WRONG_SIZES, _OUT_OF_MEMORY = 1, 2


class Image(ctypes.Structure):
    _fields_ = (
        ("data", c_void_p),
        *((size, c_int64) for size in ("items", "rows", "columns", "channels")),
        *((stride, c_int64) for stride in ("item_stride", "row_stride", "column_stride")),
    )


class Weights(ctypes.Structure):
    _fields_ = (
        *((size, c_int64) for size in ("kind", "inputs", "outputs")),
        ("largest_input", c_float),
        *((array, c_void_p) for array in ("balance", "values", "units", "bias")),
    )


class Call(ctypes.Structure):
    _fields_ = (
        *((image, Image) for image in ("input", "recalled", "output", "remembered")),
        ("leak", c_float),
        ("adds", c_bool),
    )


@functools.cache
def why_no_kernel() -> str | None:
    """What keeps the kernel from running on this machine, if anything does."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return "the int16 kernel needs an x86-64 processor with AVX2"
    if not SOURCE.with_name(library_name("AVX2")).exists():
        return "the int16 kernel is not built; install vamp-torch again with GCC or Clang present"
    try:
        _library(instructions())
    except OSError as error:
        return f"the int16 kernel does not load ({error})"
    return None


@functools.cache
def instructions() -> str:
    """The widest that both the processor and torch use, so ATEN_CPU_CAPABILITY=avx2 limits the kernel too."""
    is_wide = torch.backends.cpu.get_cpu_capability() == "AVX512" and _library("AVX2").has_vnni()
    return "AVX-512" if is_wide else "AVX2"


def image_of(features: Tensor | None, turns: int = 0) -> Image:
    """A view of `features.rot90(turns, (2, 3))`. It does not keep the tensor alive."""
    if features is None:
        return Image()
    items, channels, rows, columns = features.shape
    item_stride, channel_stride, row_stride, column_stride = features.stride()
    if features.dtype != torch.float32 or not features.is_cpu or (channel_stride != 1 and channels > 1):
        raise ValueError("The kernel takes float32 on the CPU, with channels last.")
    data = features.data_ptr()
    for _ in range(turns % 4):
        data += (columns - 1) * column_stride * features.itemsize
        rows, columns, row_stride, column_stride = columns, rows, -column_stride, row_stride
    return Image(data, items, rows, columns, channels, item_stride, row_stride, column_stride)


def run(call: Call, weights: Weights) -> None:
    """On as many threads as torch has in the calling one. ctypes releases the GIL meanwhile."""
    status = _library(instructions()).convolve(call, weights, _torchs_threads(), torch.get_num_threads())
    if status == _WRONG_SIZES:
        raise ValueError("The sizes of a convolution's features and weights do not agree.")
    if status == _OUT_OF_MEMORY:
        raise MemoryError("The int16 kernel is out of memory.")


def checksum(values: Tensor) -> bytes:
    """Of a tensor's values as float32."""
    words, result = values.float().contiguous(), (ctypes.c_uint64 * 16)()
    _library(instructions()).checksum(words.data_ptr(), words.numel(), result)
    return bytes(result)


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    library = ctypes.CDLL(str(SOURCE.with_name(library_name(name))))
    library.convolve.argtypes = (POINTER(Call), POINTER(Weights), c_void_p, c_int)
    library.checksum.argtypes, library.checksum.restype = (c_void_p, c_int64, c_void_p), None
    library.has_vnni.restype = c_bool
    return library


@functools.cache
def _torchs_threads() -> c_void_p:
    """The entry to torch's OpenMP pool, which GNU's, LLVM's and Intel's runtimes all have. Or else null."""
    return ctypes.cast(getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", 0), c_void_p)

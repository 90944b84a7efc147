"""What every image reader refuses."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError

MAX_SIDE = 8192
MAX_PIXELS = 2**30  # a volume is held in memory


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"Cannot read {path}: {reason}. Replace or remove the file.") from error


def check_size(path: Path, shape: Sequence[int]) -> None:
    """Refuse a declared (..., H, W) shape before any pixel is read."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"{path} holds no image: its shape is {tuple(shape)}. Replace or remove the file.")
    if max(shape[-2:]) > MAX_SIDE or math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"{path} declares {' x '.join(map(str, shape))} pixels, past the limit of {MAX_SIDE} a side and "
            f"{MAX_PIXELS:,} in all. Split it into smaller files."
        )


def as_volume(path: Path, values: np.ndarray) -> np.ndarray:
    """Return (..., H, W) numbers as a finite (slices, H, W) array of float32 or complex64."""
    if values.dtype.kind not in "biufc":
        raise InputError(f"{path} holds {values.dtype} values, not numbers. Replace or remove the file.")
    with np.errstate(over="ignore"):
        volume = np.array(values, np.complex64 if values.dtype.kind == "c" else np.float32, order="C")
    if not np.isfinite(volume).all():
        raise InputError(f"{path} holds NaN or infinite values. Repair or remove the file.")
    return volume.reshape(-1, *volume.shape[-2:])

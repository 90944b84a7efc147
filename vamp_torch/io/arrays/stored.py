"""Arrays whose shape is known from a header and whose values stay on disk until asked for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from vamp_torch.io.guards import MAX_SAMPLES, check_limit, damaged, parsing

Index = tuple[slice, ...]
Bytes = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    kind: str  # NumPy's letter for the type: "c" is complex
    load: Callable[[Index], np.ndarray]  # takes one slice for each axis

    @property
    def is_numeric(self) -> bool:
        return self.kind in "biufc"

    @property
    def is_pair(self) -> bool:
        """Whether the last axis can hold real and imaginary parts."""
        return self.kind in "iuf" and len(self.shape) > 2 and self.shape[-1] == 2

    @property
    def is_planar(self) -> bool:
        return self.is_numeric and sum(size != 1 for size in self.joined().shape) >= 2

    def whole(self) -> np.ndarray:
        with parsing():
            return self.load((slice(None),) * len(self.shape))

    def middle(self, side: int, *, along: tuple[int, ...] = ()) -> np.ndarray:
        """The axes `along` in full, and up to `side` central entries of each other one."""
        picks = (slice(max(size // 2 - side // 2, 0), size // 2 + (side + 1) // 2) for size in self.shape)
        with parsing():
            return self.load(tuple(slice(None) if axis in along else p for axis, p in enumerate(picks)))

    def joined(self) -> "Stored":
        """The complex array that a pair stands for; any other array as it is."""
        if not self.is_pair:
            return self

        def load(index: Index) -> np.ndarray:
            parts = self.load((*index, slice(None)))
            return join_parts(parts[..., 0], parts[..., 1])

        return Stored(self.shape[:-1], "c", load)


@dataclass(frozen=True)
class Named:
    """A stored array and a name for each axis. An axis of size 1 needs no name, and broadcasts."""

    array: Stored
    names: tuple[str, ...]

    @property
    def sizes(self) -> dict[str, int]:
        return {name: size for name, size in zip(self.names, self.array.shape, strict=True) if size != 1}

    def size(self, name: str) -> int:
        return self.sizes.get(name, 1)

    def take(self, where: Mapping[str, int | slice], order: tuple[str, ...]) -> np.ndarray:
        """The part at `where`, with the axes `order`. Every other axis must be fixed by `where`."""
        sizes = self.sizes
        picks = [where.get(name, slice(None)) if name in sizes else slice(None) for name in self.names]
        with parsing():
            part = self.array.load(tuple(p if isinstance(p, slice) else slice(p, p + 1) for p in picks))
        kept = [self.names.index(name) for name in order if name in sizes]
        shape = [part.shape[self.names.index(name)] if name in sizes else 1 for name in order]
        return np.moveaxis(part, kept, range(len(kept))).reshape(shape)


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined = np.empty(real.shape, np.result_type(real.dtype, imaginary.dtype, np.complex64))
    with np.errstate(invalid="ignore"):
        joined.real, joined.imag = real, imaginary
    return joined


def in_memory(array: np.ndarray) -> Stored:
    return Stored(array.shape, array.dtype.kind, lent(array).__getitem__)


def lent(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written, so that whoever keeps or changes it makes a copy."""
    view = array.view()
    view.flags.writeable = False
    return view


def mapped(path: Path) -> Bytes:
    """The bytes of a file, mapped anew for each read so that no pages or handles pile up."""
    return lambda: np.memmap(path, np.uint8, "r")


def raw(
    source: Bytes, span: range, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"]
) -> Stored:
    """Bare values at the start of the bytes `span` of `source`."""
    needed = math.prod(shape) * dtype.itemsize

    def load(index: Index) -> np.ndarray:
        return np.array(np.ndarray(shape, dtype, source(), span.start, order=order)[index])

    check_limit(math.prod(shape), MAX_SAMPLES, "samples")
    if len(span) < needed or min(shape, default=0) < 0:
        raise damaged(f"its header declares {needed:,} bytes of samples, but it holds {len(span):,}")
    return Stored(shape, dtype.kind, load)

"""Size limits, and the translation of a parser's failures into short messages."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from vamp_torch.errors import InputError

MAX_SIDE = 8192
MAX_COILS = 512
MAX_PLANES = 2**20
MAX_PLANE_SAMPLES = 2**28  # over all coils: 2 GiB
MAX_SAMPLES = 2**34  # 128 GiB
MAX_UNPACKED_BYTES = 2**35
MAX_HEADER_BYTES = 2**26
MAX_READOUTS = 2**23


def check_size(planes: int, coils: int, grid: tuple[int, int]) -> None:
    """Refuse a scan from its declared sizes, before anything is allocated."""
    if min(planes, coils, *grid) < 1:
        raise InputError("The k-space is empty: one of its sizes is 0. Export the scan again.")
    check_limit(max(grid), MAX_SIDE, "samples along one side")
    check_limit(coils, MAX_COILS, "coils")
    check_limit(planes, MAX_PLANES, "planes")
    check_limit(coils * math.prod(grid), MAX_PLANE_SAMPLES, "samples in one plane")
    check_limit(planes * coils * math.prod(grid), MAX_SAMPLES, "samples")


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"Too large: {count:,} {what} are declared, and the limit is {limit:,}. "
            "Check the header and the order of the axes, or split the scan."
        )


def damaged(detail: str) -> InputError:
    return InputError(f"The file is truncated or damaged ({detail}). Copy or export it again.")


def non_cartesian(evidence: str) -> InputError:
    return InputError(f"The scan is not Cartesian ({evidence}). Only Cartesian k-space is supported.")


def quoted(names: Iterable[str]) -> str:
    """Text from a file, made short and harmless enough for a one-line message."""
    names = list(names)
    return ", ".join(repr(name[:40]) for name in names[:8]) + (", ..." if len(names) > 8 else "")


@contextmanager
def parsing() -> Iterator[None]:
    """Blame the file for a failure: h5py, NumPy and zipfile raise a dozen types on damaged input."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"The file cannot be opened ({error.strerror}). Check its path.") from error
    except Exception as error:
        detail = "".join(letter if letter.isprintable() else " " for letter in str(error)[:100])
        raise damaged(detail or type(error).__name__) from error

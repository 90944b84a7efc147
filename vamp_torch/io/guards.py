"""Size limits, and the translation of a parser's failures into short messages."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from vamp_torch.errors import InputError, ScanWarning

MAX_SIDE = 8192
MAX_COILS = 512
MAX_PLANES = 2**20
MAX_PLANE_SAMPLES = 2**28  # over all coils: 2 GiB
MAX_SAMPLES = 2**34  # 128 GiB
MAX_UNPACKED_BYTES = 2**35
MAX_HEADER_BYTES = 2**26
MAX_READOUTS = 2**23
MAX_SHOT_SAMPLES = 2**23  # of one non-Cartesian plane and coil
MAX_MATRIX = 1024  # of a non-Cartesian scan


def check_kspace_size(planes: int, coils: int, grid: tuple[int, int]) -> None:
    """Refuse a scan from its declared sizes, before anything is allocated."""
    if min(planes, coils, *grid) < 1:
        raise InputError("The k-space is empty: one of its sizes is 0. Export the scan again.")
    check_limit(max(grid), MAX_SIDE, "samples along one side")
    check_limit(coils, MAX_COILS, "coils")
    check_limit(planes, MAX_PLANES, "planes")
    check_limit(coils * math.prod(grid), MAX_PLANE_SAMPLES, "samples in one plane")
    check_limit(planes * coils * math.prod(grid), MAX_SAMPLES, "samples")


def check_non_cartesian_size(planes: int, coils: int, samples: int) -> None:
    check_limit(samples, MAX_SHOT_SAMPLES, "samples in one plane and coil")
    check_kspace_size(planes, coils, (1, 1))
    check_limit(coils * samples, MAX_PLANE_SAMPLES, "samples in one plane")


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"Too large: the file or array declares {count:,} {what}, and the limit is {limit:,}. "
            "Check the header and the order of the axes, or split the scan."
        )


def damaged(detail: str) -> InputError:
    return InputError(f"The file is truncated or damaged ({detail}). Copy or export it again.")


class NotKspaceError(InputError):
    """A sound file that `holds` something else, such as "a mask"."""

    def __init__(self, holds: str, message: str) -> None:
        super().__init__(message)
        self.holds = holds


def needs_trajectory(evidence: str) -> InputError:
    return InputError(f"The scan is not Cartesian ({evidence}). Give its trajectory with --trajectory FILE.")


def quoted(names: Iterable[str]) -> str:
    """Text from a file, made short and harmless enough for a one-line message."""
    names = list(names)
    return ", ".join(repr(name[:40]) for name in names[:8]) + (", ..." if len(names) > 8 else "")


@contextmanager
def parsing() -> Iterator[None]:
    """Blame the file for a failure: h5py, NumPy and zipfile raise a dozen types on damaged input."""
    try:
        yield
    except (InputError, MemoryError, ScanWarning):  # a user may have made warnings raise
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"The file cannot be opened ({error.strerror}). Check its path.") from error
    except Exception as error:
        detail = "".join(letter if letter.isprintable() else " " for letter in str(error)[:100])
        raise damaged(detail or type(error).__name__) from error


@contextmanager
def blaming(subject: object, *, own_kind: bool = True) -> Iterator[None]:
    """Say which file a refusal is about: it may be one among thousands, or one beside the scan.

    What a file beside the scan holds says nothing of the scan, so its refusal loses its `own_kind`.
    """
    try:
        with parsing():
            yield
    except NotKspaceError as error:
        message = f"{subject}: {error}"
        raise (NotKspaceError(error.holds, message) if own_kind else InputError(message)) from error
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error

"""The one rule for every output: a file is replaced only if it is of the same kind, or cannot be a scan."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from vamp_torch.atomic import check_target
from vamp_torch.errors import InputError
from vamp_torch.io.detect import Format, detect
from vamp_torch.io.formats.cfl import section
from vamp_torch.io.guards import parsing
from vamp_torch.io.listing import ARRAY_FORMATS, list_arrays
from vamp_torch.text import decode

_SMALLEST_IMAGE = 16 * 16
_HEAD_BYTES, _SMALL_BYTES = 2**16, 2**12


def check_replaceable(target: Path, is_own: Callable[[Path], bool] = lambda _: False) -> None:
    """Refuse a place where a file cannot or must not be written. `is_own` knows the command's own outputs."""
    check_target(target)
    with suppress(InputError), parsing():
        if not target.exists() or not target.stat().st_size or is_own(target) or _holds_no_scan(target):
            return
    raise InputError(
        f"{target} may hold a scan, which is never replaced. Choose another output, or delete it."
    )


def _holds_no_scan(path: Path) -> bool:
    with path.open("rb") as file:
        text = decode(file.read(_HEAD_BYTES))
    if path.suffix.lower() == ".hdr" and section(path, "Dimensions"):
        return False
    if all(letter.isprintable() or letter.isspace() for letter in text):
        return True
    found = detect(path)
    if found not in ARRAY_FORMATS:
        return found is Format.PNG
    # The size also speaks for whatever the listing does not reach.
    arrays = (
        list_arrays(path, found).values()
        if found is not Format.CFL and path.stat().st_size <= _SMALL_BYTES
        else []
    )
    return bool(arrays) and all(
        array.kind in "biuf" and math.prod(array.shape) < _SMALLEST_IMAGE for array in arrays
    )

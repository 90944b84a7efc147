"""The one rule for every output: a file is replaced only if it is known to hold no scan and no edit."""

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

EARLIER_OUTPUTS = "earlier-outputs"  # the folder for what must make way, and may not be replaced
_SMALLEST_IMAGE = 16 * 16
_HEAD_BYTES, _SMALL_BYTES = 2**16, 2**12


def check_replaceable(target: Path, may_go: Callable[[Path], bool]) -> None:
    """Refuse a place where a file cannot or must not be written. An empty file may always go."""
    check_target(target)
    with suppress(InputError), parsing():
        if not target.exists() or not target.stat().st_size or may_go(target):
            return
    raise InputError(
        f"{target} may hold a scan or your own work, which is never replaced. No checksum shows that it is "
        "an unedited output of this command. Choose another output, or move or delete it."
    )


def holds_no_scan(path: Path) -> bool:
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

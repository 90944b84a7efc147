"""Which slices to hold out, so that no subject is on both sides."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from vamp_torch.errors import InputError
from vamp_torch.io.paths import is_excluded

_LEAST_SHARE, _MOST_SHARE = 0.05, 0.5


def held_out_slices(files: Sequence[Path], patterns: Sequence[str]) -> tuple[list[int], str]:
    """Given each slice's file: the indices to hold out, and in words what they are.

    Without `patterns`, a subject is the coarsest of these that leaves a choice: a BIDS label or a folder, the
    start of a file's name, a file, a slice.
    """
    if patterns:
        chosen = [index for index, file in enumerate(files) if is_excluded(file, patterns)]
        if not 0 < len(chosen) < len(files):
            raise InputError(
                f"--hold-out matches {len(chosen)} of the {len(files)} slices. Check its patterns."
            )
        return chosen, "the files that match --hold-out"
    namings: list[Callable[[Path], str]] = [
        _subject,
        lambda file: f"{_subject(file)}/{file.name.split('_')[0]}",
        str,
    ]
    for name_of in namings:
        names = [name_of(file) for file in files]
        if subjects := _choose(Counter(names)):
            listed = ", ".join(Path(name).name for name in subjects[:5]) + ", ..." * (len(subjects) > 5)
            return [index for index, name in enumerate(names) if name in subjects], listed
    count = max(1, round(2 * _LEAST_SHARE * len(files)))
    first = (len(files) - count) // 2
    return list(range(first, first + count)), "one subject's own, so the score flatters"


def _subject(file: Path) -> str:
    label = re.search(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+", file.as_posix())
    return label[0] if label else file.parent.as_posix()


def _choose(sizes: Counter[str]) -> list[str]:
    chosen: list[str] = []
    most = sizes.total() * (_MOST_SHARE if len(sizes) < 5 else _MOST_SHARE / 2)
    for name in sorted(sizes, key=lambda name: zlib.crc32(Path(name).name.encode(errors="replace"))):
        held = sum(sizes[each] for each in chosen)
        if held < _LEAST_SHARE * sizes.total() and held + sizes[name] <= most:
            chosen.append(name)
    return chosen

"""Which slices to hold out, so that no subject is on both sides."""

import os
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from pathlib import Path

from scipy.cluster.hierarchy import DisjointSet

from vamp_torch.errors import InputError
from vamp_torch.training.sources import Listing

_LEAST_SHARE, _MOST_SHARE = 0.05, 0.5
_LABEL = re.compile(
    r"(?<![A-Za-z0-9])(sub-[A-Za-z0-9]+"
    r"|(?i:patient|pat|subject|subj|sub|case|participant|volunteer)[-_ ]?\d+)"
)
# Paths alone cannot tell t1/anna.nii from anna/t1.nii, so the words for kinds of scan must be known.
_KIND_OF_SCAN = re.compile(
    r"(t[12]|pd)(w|ce|c|gd|star|fs)?|flair|stir|dwi|dti|adc|swi|tof|bold|cine|mprage|pre|post"
    r"|ax|axial|tra|cor|coronal|sag|sagittal",
    re.IGNORECASE,
)
_ONE_SUBJECT = "a part of the only subject, so the validation score is optimistic"


def matching_slices(
    files: Sequence[Path], patterns: Sequence[str], listing: Listing
) -> tuple[list[int], str]:
    """Given each slice's file: the indices that `--hold-out` asks for, and in words what they are."""
    matches = {pattern: set.union(*listing.matching(pattern)) for pattern in patterns}
    matched = set[Path]().union(*matches.values())
    chosen = [index for index, file in enumerate(files) if file in matched]
    if not 0 < len(chosen) < len(files):
        raise InputError(f"--hold-out matches {len(chosen)} of the {len(files)} slices. Check its patterns.")
    for pattern, found in matches.items():
        if found.isdisjoint(files):
            warnings.warn(f"--hold-out {pattern} matches no usable file. Check the pattern.", stacklevel=2)
    return chosen, "the files that match --hold-out"


def held_out_slices(files: Sequence[Path], patients: Mapping[Path, str]) -> tuple[list[int], str]:
    """Given each slice's file: the indices of a few subjects, and in words what they are.

    A subject is the patient that a file names, or a label such as sub-01, or else the first word in which the
    paths differ. A lone subject is split by that word, by file or by slice.
    """
    root, names = below_common_folder(files)
    words = _first_own_words(names)
    labels = {file: _LABEL.search(name) or _LABEL.search(root) for file, name in names.items()}
    guesses = {file: label[0] if label else words[file] for file, label in labels.items()}
    subjects = _with_patients(guesses, patients, names)
    for groups in (subjects, words, names):
        if chosen := _choose(Counter(groups[file] for file in files)):
            indices = [index for index, file in enumerate(files) if groups[file] in chosen]
            listed = ", ".join(name or "unnamed" for name in chosen[:5]) + ", ..." * (len(chosen) > 5)
            which = f"subject{'s' * (len(chosen) > 1)} {listed}" if groups is subjects else _ONE_SUBJECT
            return indices, f"{which} (as in {files[indices[0]]})"
    count = max(1, round(2 * _LEAST_SHARE * len(files)))
    first = (len(files) - count) // 2
    return list(range(first, first + count)), _ONE_SUBJECT


def _with_patients(
    guesses: dict[Path, str], patients: Mapping[Path, str], names: dict[Path, str]
) -> dict[Path, str]:
    """Joins the files of each patient. An ID is personal, so such a subject is named after its first file."""
    known = {(guess, patients[file]) for file, guess in guesses.items() if file in patients}
    patients_of_guess, groups = Counter(guess for guess, _ in known), DisjointSet(guesses)
    first_of: dict[tuple[str, str], Path] = {}
    for file, guess in guesses.items():
        if file in patients:
            groups.merge(file, first_of.setdefault(("patient", patients[file]), file))
        # A word that several patients share is no subject. A label is, since some IDs change with each visit.
        if file not in patients or patients_of_guess[guess] == 1 or _LABEL.search(names[file]):
            groups.merge(file, first_of.setdefault(("guess", guess), file))
    subjects: dict[Path, str] = {}
    for group in groups.subsets():
        first = min(group)
        is_guessed = not any(file in patients for file in group)
        subjects |= dict.fromkeys(group, guesses[first] if is_guessed else f"of {names[first]}")
    return subjects


def below_common_folder(files: Collection[Path]) -> tuple[str, dict[Path, str]]:
    """The deepest folder that holds them all, and each one's path from there."""
    whole = {file: Path(os.path.abspath(file)) for file in set(files)}  # noqa: PTH100, since links have names too
    root = os.path.commonpath([path.parent for path in whole.values()])
    return root, {file: path.relative_to(root).as_posix() for file, path in whole.items()}


def _first_own_words(names: dict[Path, str]) -> dict[Path, str]:
    words = {
        file: [word for word in re.split("[/_]", _stem(name)) if not _KIND_OF_SCAN.fullmatch(word)]
        for file, name in names.items()
    }
    shared = len(list(takewhile(lambda same: len(set(same)) == 1, zip(*words.values(), strict=False))))
    return {file: "".join(own[shared : shared + 1]) for file, own in words.items()}


def _stem(name: str) -> str:
    return re.sub(r"\.[a-z]\w*(\.gz)?$", "", name, flags=re.IGNORECASE)


def _choose(sizes: Counter[str]) -> list[str]:
    chosen: list[str] = []
    most = sizes.total() * (_MOST_SHARE if len(sizes) < 5 else _MOST_SHARE / 2)
    for name in sorted(sizes, key=lambda name: zlib.crc32(name.encode(errors="replace"))):
        held = sum(sizes[each] for each in chosen)
        if held < _LEAST_SHARE * sizes.total() and held + sizes[name] <= most:
            chosen.append(name)
    return chosen

"""Naming the axes of a bare array."""

from collections import Counter
from functools import partial

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.peaks import tamed
from vamp_torch.io.arrays.stored import Named, Stored
from vamp_torch.io.guards import MAX_COILS, MAX_SIDE

SLICE, COIL, ROW, COLUMN, READOUT, AVERAGE = "slice", "coil", "row", "column", "readout", "average"
MAP_SET = "map set"
PLANE_AXES = (SLICE, COIL, ROW, COLUMN)
_LETTERS = {"s": SLICE, "c": COIL, "h": ROW, "w": COLUMN, "d": READOUT}
_LETTERS |= {"t": "time", "e": "contrast", "a": AVERAGE}
_KEY = "s slices, c coils, h rows, w columns, t frames, e echoes, a averages, d the readout of a 3-D scan"
_BART_NAMES = {3: COIL, 4: MAP_SET, 13: SLICE, 14: AVERAGE, 15: "batch"}
_BART_NAMES |= {5: "contrast", 10: "time", 11: "phase"}
# An axis of k-space is at least this long, and has this share of its energy in one quarter of it.
_SHORTEST_FREQUENCY_AXIS, _CONCENTRATED = 16, 0.75


def spelled(letters: str) -> tuple[str, ...]:
    """A letter that comes again is a further axis of its kind. Of several `s`, the first are batches."""
    names, later = [], Counter(letters)
    for letter in letters:
        later[letter] -= 1
        name = _LETTERS.get(letter, "")
        names.append(f"{'batch' if name == SLICE else name} {later[letter] + 1}" if later[letter] else name)
    return tuple(names)


def name_axes(array: Stored, letters: str | None) -> Named:
    """Name the axes by `letters`, which may leave out those of size 1. None suits a single plane only."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1]
    if len(long) < 2:
        raise InputError(
            f"An array of shape {array.shape} has fewer than two axes longer than 1. Give 2-D or 3-D k-space."
        )
    if letters is None and len(long) > 2:
        raise InputError(
            f"The axes of an array of shape {array.shape} could be slices or coils. "
            f"Name them in order, as in {_examples(array)} ({_KEY})."
        )
    letters = "hw" if letters is None else letters.lower()
    if not {"h", "w"} <= set(letters) <= set(_LETTERS) or any(letters.count(each) > 1 for each in "chwda"):
        raise InputError(
            f"--axes {letters!r} is not valid. Use h and w once, and c, d and a at most once ({_KEY})."
        )
    if len(letters) == len(array.shape):
        return Named(array, spelled(letters))
    if len(letters) != len(long):
        raise InputError(
            f"--axes {letters} names {len(letters)} axes, but the array has shape {array.shape}. "
            f"Give one letter for each axis, as in {_examples(array)}."
        )
    names = dict(zip(long, spelled(letters), strict=True))
    return Named(array, tuple(names.get(axis, "") for axis in range(len(array.shape))))


def name_kspace_axes(array: Stored, letters: str | None, usual: str | None) -> Named:
    """As `name_axes`, with the `usual` letters for none, unless the samples contradict them."""
    named = name_axes(array, letters or usual)
    plane = [named.names.index(name) for name in (ROW, COLUMN)]
    guessed = letters is None and len(named.sizes) > 2
    if 1 in (named.size(ROW), named.size(COLUMN)) or (guessed and _lies_elsewhere(array, plane)):
        raise InputError(
            f"With the axes {letters or usual}, an array of shape {array.shape} would have images of "
            f"{named.size(ROW)} x {named.size(COLUMN)}. Name its axes, as in {_examples(array)} ({_KEY})."
        )
    return named


def fastmri_order(shape: tuple[int, ...]) -> str | None:
    return {3: "shw", 4: "schw"}.get(len(shape))


def matlab_order(shape: tuple[int, ...]) -> str | None:
    """MATLAB has no usual order, but a spatial axis of size 1 is the mark of BART's."""
    if len(shape) != 4:
        return None
    return "hwsc" if shape[2] == 1 else "shwc" if shape[0] == 1 and shape[1] > shape[3] else None


def bart_axes(array: Stored) -> Named:
    """Of the three spatial axes, two longer than 1 make a plane and three make a volume."""
    long = [axis for axis, size in enumerate(array.shape[:3]) if size != 1]
    if len(long) < 2:
        raise InputError(
            f"The BART dimensions {array.shape} hold no Cartesian k-space, since two of the first three "
            "must exceed 1. For a non-Cartesian scan, give --trajectory FILE."
        )
    names = dict(zip(long, (READOUT, ROW, COLUMN)[-len(long) :], strict=True))
    return Named(array, bart_names(len(array.shape), names | ({13: "slab"} if len(long) == 3 else {})))


def bart_names(rank: int, chosen: dict[int, str]) -> tuple[str, ...]:
    return tuple((_BART_NAMES | chosen).get(axis, f"dimension {axis}") for axis in range(rank))


def has_frequencies(array: Stored) -> bool:
    """Whether the energy gathers along some axis, as it does in k-space and not in an image."""
    return any(_is_frequency(array, axis) for axis in range(len(array.shape)))


def _lies_elsewhere(array: Stored, plane: list[int]) -> bool:
    """Whether a short axis was taken for one of k-space, and a true one of those for coils or slices."""
    shortest = min(plane, key=array.shape.__getitem__)
    longer = [
        axis for axis, size in enumerate(array.shape) if axis not in plane and size > array.shape[shortest]
    ]
    return any(_is_frequency(array, axis) for axis in longer) and not _is_frequency(array, shortest)


def _is_frequency(array: Stored, axis: int) -> bool:
    size = array.shape[axis]
    if not _SHORTEST_FREQUENCY_AXIS <= size <= MAX_SIDE:
        return False
    values = tamed(np.moveaxis(array.middle(6, along=(axis,)), axis, 0))
    energies = np.square(np.abs(values), dtype=float).reshape(size, -1).sum(1)
    return bool(np.convolve(energies, np.ones(size // 4)).max() > _CONCENTRATED * energies.sum())


def _examples(array: Stored) -> str:
    """Letters that would work, with h and w on the axes that look like k-space, or else the longest."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1]
    frequencies = [axis for axis in long if _is_frequency(array, axis)]
    spatial = sorted(
        frequencies if len(frequencies) in (2, 3) else sorted(long, key=array.shape.__getitem__)[-2:]
    )
    plane = dict(zip(spatial, "dhw"[-len(spatial) :], strict=True))
    # Coils differ more than slices do, and slices more than frames.
    others = sorted((axis for axis in long if axis not in plane), key=partial(_sameness, array))
    stacks = ["c"] if len(spatial) == 3 else ["c", "s"] if len(others) == 1 else ["cs", "sc"]
    namings = (plane | dict(zip(others, stack.ljust(len(others), "t"), strict=False)) for stack in stacks)
    return " or ".join(dict.fromkeys("--axes " + "".join(map(each.__getitem__, long)) for each in namings))


def _sameness(array: Stored, axis: int) -> tuple[bool, float]:
    """Whether the sampling changes along the axis, unlike along coils, and how alike the entries are."""
    if array.shape[axis] > MAX_COILS:
        return True, 1
    rows = tamed(np.moveaxis(array.middle(6, along=(axis,)), axis, 0)).reshape(array.shape[axis], -1)
    filled = rows[rows.any(1)] != 0
    strengths = np.linalg.eigvalsh(rows @ rows.conj().T)
    return bool((filled != filled[:1]).sum() > 0.1 * filled.sum()), strengths[-1] / (strengths.sum() or 1)

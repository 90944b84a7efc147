"""Naming the axes of a bare array."""

from vamp_torch.errors import InputError
from vamp_torch.io.readers.stored import Named, Stored

SLICE, COIL, ROW, COLUMN, READOUT, AVERAGE = "slice", "coil", "row", "column", "readout", "average"
PLANE_AXES = (SLICE, COIL, ROW, COLUMN)
_LETTERS = {"s": SLICE, "c": COIL, "h": ROW, "w": COLUMN, "d": READOUT}
_KEY = "s slices, c coils, h rows, w columns, d the readout of a 3-D scan"


def spelled(letters: str) -> tuple[str, ...]:
    return tuple(_LETTERS.get(letter, "") for letter in letters)


def name_axes(array: Stored, letters: str | None) -> Named:
    """Name the axes by `letters`, which may leave out those of size 1. None suits a single plane only."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1]
    if len(long) < 2:
        raise InputError(f"An array of shape {array.shape} has no rows and columns. Give 2-D or 3-D k-space.")
    if letters is None and len(long) > 2:
        example = "--axes chw or --axes shw" if len(long) == 3 else "--axes schw or --axes hwcs"
        raise InputError(
            f"The axes of an array of shape {array.shape} could be slices or coils. "
            f"Name them in order, as in {example} ({_KEY})."
        )
    letters = "hw" if letters is None else letters.lower()
    if len(set(letters)) < len(letters) or not {"h", "w"} <= set(letters) <= set(_LETTERS):
        raise InputError(f"--axes {letters!r} is not valid. Use h, w and each other letter once: {_KEY}.")
    if len(letters) == len(array.shape):
        return Named(array, spelled(letters))
    if len(letters) != len(long):
        raise InputError(
            f"--axes {letters} names {len(letters)} axes, but the array has shape {array.shape}. "
            "Give one letter for each axis."
        )
    names = dict(zip(long, spelled(letters), strict=True))
    return Named(array, tuple(names.get(axis, "") for axis in range(len(array.shape))))


def fastmri_order(shape: tuple[int, ...]) -> str | None:
    return {3: "shw", 4: "schw"}.get(len(shape))


def name_kspace_axes(array: Stored, letters: str | None) -> Named:
    """As `name_axes`, for an array that must be complex."""
    if array.kind != "c":
        what = "real-valued, so it is an image and not k-space" if array.is_numeric else "not numeric"
        raise InputError(
            f"The array of shape {array.shape} is {what}. Give complex k-space, or real and imaginary "
            "parts on a last axis of size 2; `vamp-torch simulate` makes k-space from an image."
        )
    named = name_axes(array, letters)
    if 1 in (named.size(ROW), named.size(COLUMN)):
        raise InputError(
            f"Read as {letters}, an array of shape {array.shape} has a single row or column. "
            f"Name its axes with --axes ({_KEY})."
        )
    return named

"""Finding k-space, and what goes with it, among the arrays of a file."""

from collections.abc import Sequence

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.stored import Stored
from vamp_torch.io.arrays.trajectories import looks_like_trajectory
from vamp_torch.io.guards import NotKspaceError, quoted

Arrays = dict[str, Stored]

_OTHER_CONTENTS = {
    "image": "images",
    "reconstruction": "images",
    "mask": "a mask",
    "maps": "coil maps",
    "probabilities": "a mask",
}
_TRAJECTORIES = ("traj", "trajectory", "ktraj", "coord", "coords")


def pick(arrays: Arrays, variable: str) -> str:
    for name in (variable.strip("/"), variable.replace(".", "/")):
        if name in arrays:
            return name
    raise InputError(f"The file has no array {variable!r}. Give one of {quoted(arrays) or 'another file'}.")


def kspace_name(arrays: Arrays, variable: str | None) -> str:
    if list(arrays) == [""]:
        return ""
    if variable is not None:
        return pick(arrays, variable)
    if "kspace" in arrays:
        return "kspace"
    planar = [name for name, array in arrays.items() if array.is_planar and not _holds_by_name(name)]
    candidates = [name for name in planar if _leaf(name) == "kspace"]
    candidates = candidates or [name for name in planar if arrays[name].joined().kind == "c"]
    if len(candidates) > 1:
        candidates = [name for name in candidates if not looks_like_trajectory(arrays[name])] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"Several arrays could be k-space: {quoted(candidates)}. Choose one with --variable."
        )
    if candidates or len(planar) == 1:
        return (candidates or planar)[0]
    message = (
        f"The file has no complex k-space. It holds {quoted(arrays) or 'no numeric arrays'}. Save the "
        "k-space as a numeric array called `kspace`, since pickled objects and cell arrays are never "
        "loaded."
    )
    holds = next(filter(None, map(_holds_by_name, arrays)), None)
    raise NotKspaceError(holds, message) if holds else InputError(message)


def image_name(arrays: Arrays, variable: str | None, usual: Sequence[str]) -> str:
    if variable is not None and list(arrays) != [""]:
        return pick(arrays, variable)
    planar = [
        name for name, array in arrays.items() if array.is_planar and _holds_by_name(name) in (None, "images")
    ]
    names = [name for name in usual if name in arrays][:1] or planar
    if len(names) != 1:
        raise InputError(
            f"The file holds the arrays {quoted(arrays)}. Name the one with the images with --variable."
        )
    return names[0]


def beside(arrays: Arrays, kspace: str, leaf: str) -> Stored | None:
    return arrays.get(next((name for name in _siblings(arrays, kspace) if _leaf(name) == leaf), leaf))


def trajectory_beside(arrays: Arrays, kspace: str) -> Stored | None:
    """By its name, or else by its values."""
    others = [name for name in _siblings(arrays, kspace) if arrays[name].is_planar]
    named = [name for name in others if _leaf(name) in _TRAJECTORIES]
    found = named or (
        name for name in others if not _holds_by_name(name) and looks_like_trajectory(arrays[name])
    )
    return next((arrays[name] for name in found), None)


def side_name(arrays: Arrays, role: str, variable: str | None) -> str:
    """In a file of a mask, maps or a trajectory: the named array, the one called `role`, or the only one."""
    if variable is not None:
        return pick(arrays, variable)
    leaves = _TRAJECTORIES if role == "trajectory" else (role,)
    names = [name for name in arrays if _leaf(name) in leaves] or list(arrays)
    if len(names) != 1:
        raise InputError(
            f"The file holds {quoted(arrays) or 'no arrays'}. Name the one to use, as in --{role} FILE:NAME."
        )
    return names[0]


def _holds_by_name(name: str) -> str | None:
    if _leaf(name) in _TRAJECTORIES:
        return "a trajectory"
    return next((holds for start, holds in _OTHER_CONTENTS.items() if _leaf(name).startswith(start)), None)


def _siblings(arrays: Arrays, name: str) -> list[str]:
    return [
        other for other in arrays if other != name and other.rpartition("/")[0] == name.rpartition("/")[0]
    ]


def _leaf(name: str) -> str:
    return name.rpartition("/")[2].lower()

"""What can go wrong with a plane, as the bits that outputs store."""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntFlag


class Flag(IntFlag):
    diverged = 1
    unexplained_samples = 2
    spikes = 4
    too_few_samples = 8
    unreliable_maps = 16


def listed(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers[:10])) + (", ..." if len(numbers) > 10 else "")


def planes_by_flag(flags: Iterable[int]) -> dict[str, list[int]]:
    """The planes that have each flag, by its name. Flags that no plane has are left out."""
    found: dict[str, list[int]] = {}
    for plane, bits in enumerate(flags):
        for flag in Flag(bits):
            found.setdefault(str(flag.name), []).append(plane)
    return found


def flags_of_planes(by_flag: Mapping[str, Sequence[int]], count: int) -> list[int]:
    flags = [0] * count
    for name, planes in by_flag.items():
        for plane in planes:
            flags[plane] |= Flag[name]
    return flags

"""What can go wrong with a plane, as the bits that outputs store."""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntFlag


class Flag(IntFlag):
    """The warnings that a plane can carry. `Result.flags` holds them as a bit mask for each plane.

    Attributes:
        diverged: The solver failed, and the plane is left zero-filled.
        unexplained_samples: The image does not agree with the measured samples, as with wrong maps.
        spikes: Spikes were found in k-space, and were left out.
        too_few_samples: The acceleration is too high for the number of coils.
        unreliable_maps: The sensitivity maps may cause ghosts, because they do not fit the central samples,
            there are too few calibration lines, or interleaved frames differ too much.
    """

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

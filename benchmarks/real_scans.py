"""The fully sampled multi-coil scans through many masks, folds and echoes, beside BART at its best."""

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import torch
from bart import best_error
from support import (
    METHODS,
    Case,
    cached,
    decibels,
    flags_of,
    header,
    parser_with_data,
    row,
    through_the_command_line,
)
from torch import Tensor

from vamp_torch.operators import line_mask, point_mask
from vamp_torch.operators.fft import centre_crop, to_image, to_kspace

SCANS = ("brain_8coil", "folded_8coil", "mprage_4coil")
KEPT_BY_A_FOLD = 0.85  # of the head's extent


class Protocol(NamedTuple):
    pattern: str
    acceleration: int
    centre: int
    fold: str = ""
    echo: int = 0  # samples off centre, along the rows' axis

    def __str__(self) -> str:
        extras = [f"folded {self.fold}"] * bool(self.fold) + [f"echo {self.echo:+d}"] * bool(self.echo)
        return ", ".join([self.pattern, f"R {self.acceleration}", f"centre {self.centre}", *extras])


PROTOCOLS = [
    Protocol("columns", 2, 24),
    Protocol("columns", 3, 12),
    Protocol("columns", 4, 32),
    Protocol("columns", 4, 8),
    Protocol("columns", 6, 20),
    Protocol("rows", 5, 24),
    Protocol("random columns", 4, 14),
    Protocol("points", 3, 24),
    Protocol("points", 6, 12),
    Protocol("columns", 3, 24, fold="columns"),
    Protocol("rows", 4, 24, fold="rows"),
    Protocol("rows", 2, 12, fold="rows"),
    Protocol("points", 5, 24, fold="rows"),
    Protocol("columns", 4, 24, echo=14),
]


def folded(images: Tensor, axis: int) -> Tensor:
    """Coil images in a field of view that is narrower than the head. One that folds already is kept."""
    profile = images.norm(dim=0).movedim(axis, 0).amax(1)
    inside = (profile > 0.15 * profile.max()).nonzero()
    if len(inside) == len(profile):
        return images
    size = 2 * round(KEPT_BY_A_FOLD * int(inside[-1] - inside[0]) / 2)
    places = (torch.arange(len(profile)) - int(inside[-1] + inside[0]) // 2 + size // 2) % size
    return torch.zeros_like(images.narrow(axis, 0, size)).index_add(axis, places, images)


def mask_of(protocol: Protocol, shape: tuple[int, int]) -> Tensor:
    pattern, acceleration, centre = protocol[:3]
    if pattern == "points":
        mask = point_mask(shape, acceleration, centre_fraction=0, decay=4)[0]
        centre_crop(mask, (centre, centre)).fill_(True)
        return mask
    if pattern == "random columns":
        return line_mask(shape[1], acceleration, centre_fraction=centre / shape[1]).expand(shape)
    size = shape[pattern == "columns"]
    offsets = torch.arange(size) - size // 2
    lines = (offsets % acceleration == 0) | ((offsets >= -centre // 2) & (offsets < centre // 2))
    return (lines if pattern == "columns" else lines[:, None]).expand(shape)


def cases(data: Path) -> Iterator[tuple[str, Protocol, Case]]:
    for name in SCANS:
        with h5py.File(data / "scans" / f"{name}.h5") as file:
            whole = to_image(torch.from_numpy(file["kspace"][0]))
        for protocol in PROTOCOLS:
            images = folded(whole, -2 if protocol.fold == "rows" else -1) if protocol.fold else whole
            mask = mask_of(protocol, (images.shape[1], images.shape[2]))
            kspace = to_kspace(images).roll(protocol.echo, 1) * mask
            yield name, protocol, Case(kspace[None], mask[None], images.norm(dim=0)[None])


def bart_error(name: str, protocol: Protocol, case: Case) -> float:
    return cached(
        ["BART", name, *protocol], lambda: best_error(case.kspace[0], protocol.centre, case.median_nmse)
    )


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    header("Scan", "Sampling", "Zero-filled", "BART", *(f"`{method}`" for method in METHODS))
    gains: dict[str, dict[str, float]] = {method: {} for method in METHODS}
    for name, protocol, case in cases(data):
        peer = bart_error(name, protocol, case)
        errors = {method: through_the_command_line(case, flags_of(method)) for method in METHODS}
        plain = case.median_nmse(to_image(case.kspace).norm(dim=1))
        row(name, protocol, *decibels([plain, peer, *errors.values()]))
        for method, error in errors.items():
            gains[method][f"{name}, {protocol}"] = peer - error
    for method, by_case in gains.items():
        values = by_case.values()
        print(f"\n{method} gains {statistics.median(values):.2f} dB on BART, and {min(values):.2f} at least.")
        for description, gain in by_case.items():
            if gain < 0:
                print(f"  {-gain:.2f} dB behind on {description}")


if __name__ == "__main__":
    main()

"""The fully sampled multi-coil scans through many masks, folds and echoes, beside BART at its best."""

import statistics
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import torch
from bart import best_error, espirit_maps
from support import (
    METHODS,
    Case,
    cached,
    flags_of,
    header,
    images_from_the_command_line,
    parser_with_data,
    row,
)
from torch import Tensor

from vamp_torch import reconstruct
from vamp_torch.metrics import ssim
from vamp_torch.operators import line_mask, point_mask
from vamp_torch.operators.fft import centre_crop, to_image, to_kspace
from vamp_torch.simulation.imperfections import wrapped_around

SCANS = ("brain_8coil", "folded_8coil", "mprage_4coil", "sagittal_32coil")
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
    return wrapped_around(images, axis, int(inside[-1] + inside[0]) // 2 - size // 2, size)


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


def cases(data: Path, protocols: Sequence[Protocol] = PROTOCOLS) -> Iterator[tuple[str, Protocol, Case]]:
    for name in SCANS:
        with h5py.File(data / "scans" / f"{name}.h5") as file:
            whole = to_image(torch.from_numpy(file["kspace"][0]))
        for protocol in protocols:
            images = folded(whole, -2 if protocol.fold == "rows" else -1) if protocol.fold else whole
            mask = mask_of(protocol, (images.shape[1], images.shape[2]))
            kspace = to_kspace(images).roll(protocol.echo, 1) * mask
            yield name, protocol, Case(kspace[None], mask[None], images.norm(dim=0)[None])


def scores(case: Case, images: Tensor) -> tuple[float, float]:
    """NMSE in dB, and SSIM."""
    return case.median_nmse(images), ssim(images, case.truth)


def bart_scores(name: str, protocol: Protocol, case: Case) -> tuple[float, float]:
    """Of its image with the least NMSE."""

    def search() -> tuple[float, float]:
        tried = []

        def error(images: Tensor) -> float:
            tried.append(scores(case, images))
            return tried[-1][0]

        best_error(case.kspace[0], protocol.centre, error)
        return min(tried)

    return cached(["BART with SSIM", name, *protocol], search)


def with_plain_espirit(name: str, protocol: Protocol, case: Case) -> Tensor:
    """Our default with BART's uncropped maps. Where anatomy folds, it gets two sets."""
    flags = "-m2" if protocol.fold or name == "folded_8coil" else "-m1 -c0"
    maps = cached(["ESPIRiT", name, *protocol], lambda: espirit_maps(case.kspace[0], protocol.centre, flags))
    # Along an axis of odd length, BART's origin lies one pixel further on than ours.
    maps = maps.roll([-(size % 2) for size in maps.shape[2:]], (2, 3))
    with warnings.catch_warnings(action="ignore"):
        return reconstruct(case.kspace, case.mask, maps=maps[None]).image


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    columns = ("Zero-filled", "BART", "`quality`, ESPIRiT's maps", *(f"`{method}`" for method in METHODS))
    header("Scan: NMSE in dB, and SSIM", "Sampling", *columns)
    results: dict[str, dict[str, tuple[float, float]]] = {}
    for name, protocol, case in cases(data):
        found = [scores(case, to_image(case.kspace).norm(dim=1)), bart_scores(name, protocol, case)]
        found += [scores(case, with_plain_espirit(name, protocol, case))]
        found += [scores(case, images_from_the_command_line(case, flags_of(each))) for each in METHODS]
        row(name, protocol, *(f"{nmse:.2f}, {similarity:.3f}" for nmse, similarity in found))
        results[f"{name}, {protocol}"] = dict(zip(columns, found, strict=True))
    for method in METHODS:
        summarise(results, f"`{method}`", "BART")
    summarise(results, "`quality`", columns[2])


def summarise(results: dict[str, dict[str, tuple[float, float]]], ours: str, peer: str) -> None:
    gains = {name: each[peer][0] - each[ours][0] for name, each in results.items()}
    similarities = {name: each[ours][1] - each[peer][1] for name, each in results.items()}
    print(f"\n{ours} beside {peer}:")
    for score, by_case in {"NMSE, dB": gains, "SSIM": similarities}.items():
        losses = {name: gain for name, gain in by_case.items() if gain < 0}
        print(f"  {score}: median gain {statistics.median(by_case.values()):.3f}, behind on {len(losses)}")
        for name in sorted(losses, key=losses.__getitem__):
            print(f"    {losses[name]:.3f} on {name}")


if __name__ == "__main__":
    main()

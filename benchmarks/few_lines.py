"""What maps from a narrow centre of k-space cost, beside maps from 24 lines, on real and simulated coils."""

import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from random_scans import unseen_images
from real_scans import Protocol, cases, mask_of
from support import Case, header, parser_with_data, row

import vamp_torch
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.simulation.imperfections import imperfect_coil_views
from vamp_torch.simulation.scans import square_at_resolution
from vamp_torch.simulation.synthesis import white_noise

AMPLE = 24
PROTOCOLS = [
    *(Protocol("columns", *each) for each in ((2, 6), (3, 4), (3, 6), (3, 8), (4, 6), (4, 8))),
    *(Protocol("rows", *each) for each in ((2, 4), (3, 6), (4, 8))),
    *(Protocol("rows", *each, fold="rows") for each in ((2, 6), (3, 8))),
    Protocol("columns", 3, 6, fold="columns"),
    Protocol("random columns", 4, 4),
    Protocol("random columns", 4, 8),
    Protocol("points", 5, 4),
]


Pair = tuple[str, Protocol, Case, Case]  # the second has ample lines


def real(data: Path) -> Iterator[Pair]:
    wider = cases(data, [each._replace(centre=AMPLE) for each in PROTOCOLS])
    return ((*narrow, ample) for narrow, (*_, ample) in zip(cases(data, PROTOCOLS), wider, strict=True))


def simulated(data: Path) -> Iterator[Pair]:
    """Held-out images with equispaced lines. Some have flow, wrap-around or coils that vary in the slice."""
    volumes = list(unseen_images(data).values())
    for seed in range(1000, 1100):
        rng, volume = np.random.default_rng(seed), volumes[seed % len(volumes)]
        image = square_at_resolution(volume[rng.integers(len(volume))][None], 128)[0] + 0j
        full = to_kspace(imperfect_coil_views(rng, image, int(rng.choice([4, 8, 12]))))[None]
        full += full.abs().square().mean().sqrt() * 10 ** (-rng.uniform(20, 40) / 20) * white_noise(rng, full)
        protocol = Protocol("columns", int(rng.integers(2, 5)), int(rng.integers(3, 11)))
        narrow, ample = (
            Case(full * mask, mask[None], to_image(full).norm(dim=1))
            for mask in (
                mask_of(each, full.shape[2:]) for each in (protocol, protocol._replace(centre=AMPLE))
            )
        )
        yield f"Seed {seed}", protocol, narrow, ample


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--simulated", action="store_true", help="in place of the real scans")
    run = parser.parse_args()
    warnings.simplefilter("ignore", vamp_torch.ScanWarning)
    header("Scan", "Sampling", "NMSE, dB", f"With maps from {AMPLE} lines", "Flagged")
    costs: dict[bool, list[float]] = {False: [], True: []}
    for name, protocol, case, ample in (simulated if run.simulated else real)(run.data):
        calibration = vamp_torch.calibrate(vamp_torch.Scan(ample.kspace, ample.mask))
        own, best = (
            vamp_torch.reconstruct(case.kspace, case.mask, calibration=each) for each in (None, calibration)
        )
        errors, is_flagged = [case.median_nmse(each.image) for each in (own, best)], bool(own.flags.any())
        row(name, protocol, *(f"{each:.2f}" for each in errors), "yes" * is_flagged)
        costs[is_flagged].append(errors[0] - errors[1])
    header("Scans", "Number", "Median cost, dB", "Largest")
    for is_flagged, found in costs.items():
        if found:
            figures = (f"{statistics.median(found):.1f}", f"{max(found):.1f}")
            row("Flagged" if is_flagged else "Not flagged", len(found), *figures)


if __name__ == "__main__":
    main()

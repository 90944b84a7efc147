"""What maps from a narrow centre of k-space cost, beside maps from 24 lines, on the real multi-coil scans."""

import statistics
import warnings

from real_scans import Protocol, cases
from support import header, parser_with_data, row

import vamp_torch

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


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    warnings.simplefilter("ignore", vamp_torch.ScanWarning)
    header("Scan", "Sampling", "NMSE, dB", f"With maps from {AMPLE} lines", "Flagged")
    costs: dict[bool, list[float]] = {False: [], True: []}
    wider = cases(data, [each._replace(centre=AMPLE) for each in PROTOCOLS])
    for (name, protocol, case), (*_, ample) in zip(cases(data, PROTOCOLS), wider, strict=True):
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

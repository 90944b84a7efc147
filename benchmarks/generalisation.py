"""The default settings on unseen scans: beside BART at its best weight for each, and in a stress test."""

import statistics
import warnings
from pathlib import Path

from bart import best_error
from random_scans import random_scans
from support import Case, cached, decibels, header, parser_with_data, row

from vamp_torch import DivergenceWarning, reconstruct
from vamp_torch.calibration.centre import calibration_shape

STRESS_SEEDS_FROM = 10_000


def bart_at_its_best(case: Case) -> float:
    return best_error(case.kspace[0], int(calibration_shape(case.mask).min()), case.median_nmse)


def ours(case: Case, **settings: str) -> float:
    return case.median_nmse(reconstruct(case.kspace, case.mask, **settings).image)


def beside_bart(data: Path, count: int, preset: str) -> None:
    header("Scan", "Zero-filled", "BART", "Ours", "Gain on BART")
    gains = []
    for description, case in random_scans(data, range(count), largest=384):
        peer = cached(
            ["BART", description, case.kspace.abs().sum().item()], lambda c=case: bart_at_its_best(c)
        )
        error = ours(case, preset=preset)
        gains.append(peer - error)
        row(description, *decibels([ours(case, solver="zero-filled"), peer, error, gains[-1]]))
    if gains:
        print(f"\nGain on BART: median {statistics.median(gains):.1f} dB, worst {min(gains):.1f} dB.")
        print(f"It is 1 dB or more on {sum(gain >= 1 for gain in gains)} of {count} scans.")


def stress(data: Path, count: int, preset: str) -> None:
    gains = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DivergenceWarning)
        for description, case in random_scans(data, range(STRESS_SEEDS_FROM, STRESS_SEEDS_FROM + count), 112):
            gains.append((ours(case, solver="zero-filled") - ours(case, preset=preset), description))
    if gains:
        diverged = sum(warning.category is DivergenceWarning for warning in caught)
        worse = sum(gain <= 0 for gain, _ in gains)
        print(f"\nOf {count} small scans, {diverged} diverged and {worse} ended no better than zero-filled.")
        print(
            f"Median gain on zero-filled: {statistics.median(gain for gain, _ in gains):.1f} dB. The least:"
        )
        print(*(f"  {gain:.2f} dB: {description}" for gain, description in sorted(gains)[:5]), sep="\n")


if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument("--scans", type=int, default=36, help="how many to compare with BART")
    parser.add_argument("--stress", type=int, default=1000, help="how many small ones to solve")
    parser.add_argument("--preset", default="quality")
    arguments = parser.parse_args()
    beside_bart(arguments.data, arguments.scans, arguments.preset)
    stress(arguments.data, arguments.stress, arguments.preset)

"""The worst frame of a joint solve beside `--frames alone`, on seeded random scans of the real series."""

import statistics
import warnings

import numpy as np
from series import NAMES, Problem, decibels
from support import header, parser_with_data, row

import vamp_torch
from vamp_torch.simulation.scans import simulate

FRAMES = 8


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--scans", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    run = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, worst = np.random.default_rng(run.seed), []
    header("Series", "Coils", "R", "SNR, dB", "Masks", "Gain on alone: median frame, dB", "Worst frame")
    for number in range(run.scans):
        name = NAMES[number % len(NAMES)]
        images = Problem.read(run.data, name).truth
        images = images[rng.integers(len(images) - FRAMES + 1) :][:FRAMES]
        coils, rate, snr = (int(rng.choice(each)) for each in ((1, 4, 8), (3, 4, 6), (20, 30, 40)))
        masks_change = bool(rng.random() < 0.6)
        scan = simulate(
            images,
            coils=coils,
            acceleration=rate,
            snr=snr,
            centre_fraction=0.1,
            series=masks_change,
            seed=number,
        )
        kspace = scan.kspace.view(FRAMES, coils, *images.shape[1:])
        joint, alone = (
            vamp_torch.reconstruct(kspace, axes="tchw", frames=each).image for each in ("joint", "alone")
        )
        gains = [
            decibels(a, truth) - decibels(j, truth) for j, a, truth in zip(joint, alone, images, strict=True)
        ]
        worst.append(min(gains))
        masks = "new" if masks_change else "one"
        row(name, coils, rate, snr, masks, f"{statistics.median(gains):.1f}", f"{worst[-1]:.1f}")
    print(f"\nThe worst frame gains {min(worst):.2f} dB; {sum(each < -1 for each in worst)} lose over 1 dB")


if __name__ == "__main__":
    main()

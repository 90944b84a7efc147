"""How much of their contrast small bright spots keep, when added to a real multi-coil scan at R = 4."""

import itertools

import h5py
import numpy as np
import torch
from bart import bart, best_weight, pics
from real_scans import Protocol, mask_of
from support import Case, cached, header, parser_with_data, row
from torch import Tensor

from vamp_torch import reconstruct
from vamp_torch.operators.fft import to_image, to_kspace

CONTRAST, WIDTH = 0.25, 3  # of the tissue; pixels
SPACING = 16
STRENGTHS = (0.25, 0.5, 0.75, 1)  # of noise reduction, with the default preset
PATTERNS = {"Every fourth": "columns", "A random quarter": "random columns"}  # both with 24 central lines


def spots_in(image: Tensor) -> Tensor:
    """Sharp-edged spots on a jittered lattice, wherever there is tissue."""
    rng, spots = np.random.default_rng(0), torch.zeros_like(image)
    rows, columns = (torch.arange(size) for size in image.shape)
    for place in np.ndindex(*(size // SPACING for size in image.shape)):
        down, across = SPACING * np.array(place) + rng.integers(4, SPACING - 4, 2)
        if image[down - 3 : down + 4, across - 3 : across + 4].min() > 0.15 * image.quantile(0.99):
            spots += (rows[:, None] - down) ** 2 + (columns - across) ** 2 <= (WIDTH / 2) ** 2
    return CONTRAST * spots


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--denoiser")
    arguments = parser.parse_args()
    header(
        "Scan", "Lines", "Zero-filled", "BART", "`quality`", "`fast`", *(f"S = {each}" for each in STRENGTHS)
    )
    for name, (lines, pattern) in itertools.product(("mprage_4coil", "brain_8coil"), PATTERNS.items()):
        with h5py.File(arguments.data / "scans" / f"{name}.h5") as file:
            plain = to_image(torch.from_numpy(file["kspace"][0]))
        truth, mask = plain.norm(dim=0), mask_of(Protocol(pattern, 4, 24), plain.shape[1:])
        added = spots_in(truth) * truth
        scans = [to_kspace(images) * mask for images in (plain, plain * (1 + added / truth))]
        case, maps = Case(scans[0][None], mask[None], truth[None]), bart("ecalib -m1", scans[0])[0]
        weight, _ = cached(
            ["spots", name, pattern],
            lambda c=case, m=maps: best_weight(lambda w: c.median_nmse(pics(c.kspace[0], m, w)[0][None])),
        )
        pairs = [
            [to_image(scan).norm(dim=0) for scan in scans],
            [pics(scan, maps, weight)[0] for scan in scans],
        ]
        methods = [{}, {"preset": "fast"}, *({"noise_reduction": each} for each in STRENGTHS)]
        pairs += [
            reconstruct(torch.stack(scans), mask, denoiser=arguments.denoiser, **method).reconstruction
            for method in methods
        ]
        # The least-squares factor between what was added and what the reconstruction gained.
        row(
            name,
            lines,
            *(f"{((after - before) * added).sum() / added.square().sum():.2f}" for before, after in pairs),
        )


if __name__ == "__main__":
    main()

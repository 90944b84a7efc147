"""Our coil maps and multi-coil operator beside BART's, which must be on the path."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from bart import bart
from support import Case, header, parser_with_data, row
from torch import Tensor

from vamp_torch.batch import power_of_two, times
from vamp_torch.calibration.coil_model import fit_coil_models
from vamp_torch.operators import MultiCoil, line_mask
from vamp_torch.operators.fft import to_kspace
from vamp_torch.simulation.synthesis import add_noise, coil_maps

OBJECT_LEVEL = 0.1


def scans(data: Path) -> Iterator[tuple[str, Tensor, Tensor, Tensor, Tensor | None]]:
    """A name, k-space, its mask, the true magnitudes, and the true maps where they are known."""
    brain = Case.read(data, "brain_8coil")
    yield "brain_8coil", brain.kspace[0], brain.mask[0], brain.truth[0], None
    image = Case.read(data, "head_complex").truth[0]
    for lines in (24, 10):
        rng, (height, width) = np.random.default_rng(0), image.shape
        maps = coil_maps(rng, 8, (height, width))
        mask = line_mask(width, 4, centre_fraction=lines / width).expand_as(image)
        measured = mask.expand_as(maps)[None]
        kspace, _ = add_noise(rng, to_kspace(maps * image) * measured, measured, snr=40)
        yield f"simulated, {lines} central lines", kspace[0], mask, image.abs(), maps


def our_maps(kspace: Tensor, mask: Tensor) -> Tensor:
    """The first set, in the scanner's own coils."""
    kspace = times(1 / power_of_two(kspace[None]), kspace[None])
    (model,) = fit_coil_models(kspace, mask[None], None, None, with_maps=[True], lost_signal=0)
    return model.scanners_maps()[0]


def agreement(first: Tensor, second: Tensor | None, inside: Tensor) -> str:
    """The mean over the object of |a^H b|, which is one where unit maps are equal up to phase."""
    return "" if second is None else f"{(first.conj() * second).sum(0).abs()[inside].mean():.5f}"


def operator_difference(maps: Tensor, mask: Tensor, image: Tensor) -> float:
    """The difference in dB between our A x and BART's, whose centred FFT may differ by a constant phase."""
    ours = MultiCoil(mask, maps)(image[None])[0]
    coil_images, _ = bart("fmac", maps, image[None])
    theirs, _ = bart("fmac", bart("fft -u 3", coil_images)[0], mask[None])
    theirs = theirs * (theirs.conj() * ours).sum().sgn()
    return float(20 * torch.log10((ours - theirs).norm() / ours.norm()))


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    header("Scan", "Ours, BART", "Ours, truth", "BART, truth", "Ours, s", "`ecalib -m1`, s", "Operators, dB")
    for name, kspace, mask, magnitude, truth in scans(data):
        our_maps(kspace, mask)  # the first call pays for start-up
        start = time.perf_counter()
        ours = our_maps(kspace, mask)
        our_seconds = time.perf_counter() - start
        theirs, peer_seconds = bart("ecalib -m1", kspace)
        inside = magnitude > OBJECT_LEVEL * magnitude.max()
        scores = (agreement(*pair, inside) for pair in ((ours, theirs), (ours, truth), (theirs, truth)))
        difference = operator_difference(ours, mask, magnitude)
        row(name, *scores, f"{our_seconds:.2f}", f"{peer_seconds:.2f}", f"{difference:.0f}")


if __name__ == "__main__":
    main()

"""What `--noise-reduction` gains on real multi-coil scans with added noise, and a picture of it."""

import h5py
import numpy as np
import torch
from matplotlib.figure import Figure
from real_scans import Protocol, mask_of
from support import RESULTS, header, parser_with_data, row

from vamp_torch import reconstruct
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.figures import save_figure, show_image
from vamp_torch.evaluation.metrics import nmse_db
from vamp_torch.operators.fft import to_image
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import white_noise

NOISE, TISSUE = 0.06, 0.1  # of the 99.5th percentile
STRENGTHS = (0, 0.5, 1)


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    header("Scan", "Lines", *(f"S = {each}" for each in STRENGTHS))
    for name in ("brain_8coil", "mprage_4coil"):
        with h5py.File(data / "scans" / f"{name}.h5") as file:
            kspace = torch.from_numpy(file["kspace"][0])
        truth = to_image(kspace).norm(dim=0)
        peak = truth.quantile(0.995)
        noisy, inside = (
            kspace + NOISE * peak / 2**0.5 * white_noise(np.random.default_rng(0), kspace),
            truth > TISSUE * peak,
        )
        for lines, step in {"All": 1, "Every second": 2, "Every fourth": 4}.items():
            scan = noisy * mask_of(Protocol("columns", step, 24), truth.shape)
            images = (
                reconstruct(scan, axes="chw", noise_reduction=each).reconstruction for each in STRENGTHS
            )
            row(
                name,
                lines,
                *(f"{nmse_db(each[inside][None], truth[inside][None]).item():.1f}" for each in images),
            )
    scan = simulate(head_slice(), acceleration=1, coils=8, snr=6)
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    first, *panels = figure.subplots(1, 1 + len(STRENGTHS))
    show_image(first, scan.image[0], "truth", 1)
    for panel, strength in zip(panels, STRENGTHS, strict=True):
        show_image(panel, reconstruct(scan.kspace, noise_reduction=strength).image[0], f"S = {strength}", 1)
    save_figure(figure, RESULTS / "noise-reduction.png")


if __name__ == "__main__":
    main()

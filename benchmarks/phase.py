"""Whether an undersampled scan has the full scan's phase, and keeps the differences between echoes."""

import h5py
import torch
from matplotlib.figure import Figure
from real_scans import Protocol, mask_of
from support import RESULTS, header, parser_with_data, row
from torch import Tensor

from vamp_torch import reconstruct
from vamp_torch.evaluation.figures import save_figure
from vamp_torch.operators.fft import to_kspace

TISSUE = 0.1  # of the 99.5th percentile
SCANS = ("brain_8coil", "mprage_4coil", "folded_8coil")


def tissue_of(image: Tensor) -> Tensor:
    return image.abs() > TISSUE * image.abs().quantile(0.995)


def degrees_apart(image: Tensor, other: Tensor, inside: Tensor) -> str:
    """The median and the 95th percentile."""
    angles = (image * other.conj()).angle()[inside].abs().rad2deg()
    return f"{angles.median():.1f}, {angles.quantile(0.95):.1f}"


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    figure = Figure(figsize=(13, 13), layout="constrained")
    *panels, last = figure.subplots(len(SCANS) + 1, 4)
    header("Scan", "Every second line", "Every fourth")
    for name, axes in zip(SCANS, panels, strict=True):
        with h5py.File(data / "scans" / f"{name}.h5") as file:
            kspace = torch.from_numpy(file["kspace"][0])
        masks = [mask_of(Protocol("columns", step, 24), kspace.shape[1:]) for step in (1, 2, 4)]
        full, *others = images = [reconstruct(kspace * mask, axes="chw").image for mask in masks]
        row(name, *(degrees_apart(each, full, tissue_of(full)) for each in others))
        one_coil = reconstruct(kspace, axes="chw", solver="zero-filled").image
        show(axes, [one_coil, *images], ["one virtual coil", "full", "every second line", "every fourth"])

    with h5py.File(data / "series" / "echoes.h5") as file:
        truth, maps, sparse = (torch.from_numpy(file[name][()]) for name in ("image", "true_maps", "kspace"))
    full, solved = (
        reconstruct(kspace, axes="echw").image.view_as(truth)
        for kspace in (to_kspace(truth[:, None] * maps), sparse)
    )
    true_steps, *steps = (each[1:] * each[:-1].conj() for each in (truth, full, solved))
    header("From echo to echo", "Full", "Undersampled")
    row("echoes", *(degrees_apart(each, true_steps, tissue_of(truth)[1:]) for each in steps))
    titles = ["first echo", "second less first: truth", "full", "undersampled"]
    show(last, [solved[0], true_steps[0], *(each[0] for each in steps)], titles)
    save_figure(figure, RESULTS / "phase.png")


def show(panels: list, images: list[Tensor], titles: list[str]) -> None:
    for panel, image, title in zip(panels, images, titles, strict=True):
        shown = image.angle().where(image.abs() > 0.03 * image.abs().max(), torch.nan)
        panel.imshow(shown, cmap="twilight_shifted", vmin=-torch.pi, vmax=torch.pi, interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    main()

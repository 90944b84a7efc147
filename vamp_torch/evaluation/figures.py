"""Pictures of images and of error curves."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from vamp_torch.atomic import atomic_path
from vamp_torch.io.checksum import BLANK, is_intact, sealed
from vamp_torch.io.replacing import check_replaceable


def show_image(axes: Axes, image: Tensor, title: str, peak: float, aspect: float = 1) -> None:
    axes.imshow(image.abs().cpu().numpy(), cmap="gray", vmin=0, vmax=peak, aspect=aspect)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()


def show_curves(axes: Axes, curves: Mapping[str, Sequence[float]], title: str) -> None:
    """NMSE in dB after each iteration."""
    for label, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, label=label)
    axes.set(xlabel="iteration", ylabel="NMSE (dB)")
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)


def save_figure(figure: Figure, path: Path, *, software: str | None = None) -> None:
    """`software` marks the file, so that a command can know its own."""
    with atomic_path(path) as staged, io.BytesIO() as png:
        figure.savefig(png, format="png", dpi=100, metadata={"Software": software} if software else None)
        staged.write_bytes(sealed(png.getvalue() + BLANK.encode()))  # viewers ignore what follows the picture


def check_figure(path: Path, software: str) -> None:
    """Refuse to replace anything but an unedited figure with that mark."""

    def is_own(old: Path) -> bool:
        with Image.open(old, formats=["PNG"]) as picture:
            return picture.info.get("Software") == software and is_intact(old)

    check_replaceable(path, is_own)

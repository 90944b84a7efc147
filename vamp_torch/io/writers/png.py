"""A preview: the planes side by side, under one window."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers.base import Append, Arrays
from vamp_torch.io.writers.geometry import spacing
from vamp_torch.io.writers.record import SOFTWARE, Record, encode

_MAX_TILES = 64
_MAX_SIDE = 2048
_WHITE_PERCENTILE = 99.9  # a few hot pixels must not darken the rest


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    from PIL import Image, PngImagePlugin

    shown = np.linspace(0, layout.count - 1, min(layout.count, _MAX_TILES)).round().astype(int)
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    pixel = spacing(layout)[1:]
    extent = np.array(layout.image_shape) * pixel / pixel.min()  # so that a circle stays round
    extent *= min(1, *(_MAX_SIDE // np.array([rows, columns]) / extent))
    height, width = (max(1, round(side)) for side in extent)
    montage = np.zeros((rows, height, columns, width), np.float32)

    def append(start: int, arrays: Arrays) -> None:
        magnitudes = arrays["reconstruction"]
        for tile, plane in enumerate(shown - start):
            if 0 <= plane < len(magnitudes):
                resized = Image.fromarray(magnitudes[plane]).resize(
                    (width, height), Image.Resampling.BILINEAR
                )
                montage[tile // columns, :, tile % columns] = resized

    yield append
    lit = montage[montage > 0]
    white = np.percentile(lit, _WHITE_PERCENTILE, method="higher") if lit.size else 1
    grey = np.rint(montage.clip(0, white) / white * 255).astype(np.uint8)
    text = PngImagePlugin.PngInfo()
    text.add_text(SOFTWARE, encode(record))
    Image.fromarray(grey.reshape(rows * height, columns * width)).save(path, "PNG", pnginfo=text)


def read_record(path: Path) -> Record | None:
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as picture:
        picture.verify()
        return json.loads(picture.info[SOFTWARE])


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    raise InputError("A PNG is only a preview, without the true values. Reconstruct to .h5 instead.")

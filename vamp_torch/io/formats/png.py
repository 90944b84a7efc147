"""PNG pictures. An output is a preview: the planes side by side, under one window."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.pictures import as_volume, check_image_size, grey
from vamp_torch.io.checksum import BLANK, is_intact, seal
from vamp_torch.io.record import CHECKSUM, SOFTWARE, Append, Arrays, Record, encode
from vamp_torch.io.scan import Layout

FORMAT_VERSION = 1
ERROR_GAIN = 5
_MAX_TILES = 64
_MAX_SIDE = 2048
_WHITE_PERCENTILE = 99.9  # a few hot pixels must not darken the rest


def read_png(path: Path) -> list[np.ndarray]:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as picture:
        check_image_size((picture.height, picture.width))
        if picture.mode in ("L", "I", "I;16"):  # converting would clip 16 bits at 255
            values = np.asarray(picture)
        else:
            values = grey(np.asarray(picture.convert("RGBA"))[..., :3])
    return [as_volume(values)]


@contextmanager
def writer(path: Path, layout: Layout, record: Record) -> Iterator[Append]:
    """An error, brightened, forms a second montage on the right."""
    from PIL import Image, PngImagePlugin

    shown = np.linspace(0, layout.count - 1, min(layout.count, _MAX_TILES)).round().astype(int)
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    pixel = layout.steps()[1:]
    extent = np.array(layout.image_shape) * pixel / pixel.min()  # so that a circle stays round
    extent *= min(1, *(_MAX_SIDE // np.array([rows, columns]) / extent))
    height, width = (max(1, round(side)) for side in extent)
    montages: dict[str, np.ndarray] = {}

    def append(start: int, arrays: Arrays) -> None:
        for name in ("reconstruction", "error")[: 1 + ("error" in arrays)]:
            montage = montages.setdefault(name, np.zeros((rows, height, columns, width), np.float32))
            for tile, plane in enumerate(shown - start):
                if 0 <= plane < len(arrays[name]):
                    picture = Image.fromarray(arrays[name][plane] * (ERROR_GAIN if name == "error" else 1))
                    resized = picture.resize((width, height), Image.Resampling.BILINEAR)
                    montage[tile // columns, :, tile % columns] = resized

    yield append
    lit = montages["reconstruction"][montages["reconstruction"] > 0]
    white = np.percentile(lit, _WHITE_PERCENTILE, method="higher") if lit.size else 1
    values = np.concatenate(list(montages.values()), 2).reshape(rows * height, -1)
    text = PngImagePlugin.PngInfo()
    text.add_text(SOFTWARE, encode(record | {CHECKSUM: "after the picture"}))
    with path.open("w+b") as file:
        Image.fromarray(np.rint(values.clip(0, white) / white * 255).astype(np.uint8)).save(
            file, "PNG", pnginfo=text
        )
        file.write(BLANK.encode())  # within a chunk, filling it in would break that chunk's own CRC
        seal(file)


def read_record(path: Path) -> Record | None:
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as picture:
        picture.verify()
        record = json.loads(picture.info[SOFTWARE])
    return record if CHECKSUM not in record or is_intact(path) else None


def read_planes(path: Path) -> tuple[np.ndarray | None, np.ndarray]:
    raise InputError("A PNG is only a preview, without the true values. Reconstruct to .h5 instead.")

"""PNG pictures of 8 or 16 bits, grey or in colour."""

from pathlib import Path

import numpy as np

from vamp_torch.io.images.checks import as_volume, check_size, grey


def read_png(path: Path) -> list[np.ndarray]:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as picture:
        check_size((picture.height, picture.width))
        if picture.mode in ("L", "I", "I;16"):  # converting would clip 16 bits at 255
            values = np.asarray(picture)
        else:
            values = grey(np.asarray(picture.convert("RGBA"))[..., :3])
    return [as_volume(values)]

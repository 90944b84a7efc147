"""Whole reconstructions, held to stored ones. After a deliberate change, store them anew:

python -m tests.engine.test_pinned
"""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.engine.test_coils import HEAD, MAPS, SIZE, error, folded, measure, regular
from vamp_torch import NonCartesian, reconstruct
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import to_image
from vamp_torch.simulation.synthesis import white_noise
from vamp_torch.simulation.trajectories import radial

STORED = Path(__file__).with_name("pinned.npz")
METHOD = {"axes": "chw", "preset": "fast", "denoiser": "small-unet", "precision": "fp32", "device": "cpu"}


def on_a_grid(views, mask):
    """The truth has the scan's own noise, so an image scores better with its measured samples put back."""
    full = measure(views, noise=0.01)
    return reconstruct(full * mask, mask, **METHOD).image, to_image(full).norm(dim=0)


def along_spokes():
    points = radial((SIZE, SIZE), 20)
    clean = NonCartesian(points, (SIZE, SIZE), MAPS)(HEAD[None])[0]
    kspace = clean + 0.005 * white_noise(np.random.default_rng(0), clean)
    return reconstruct(kspace, trajectory=points, matrix=SIZE, **METHOD).image, HEAD


SCANS = {
    "one coil": lambda: on_a_grid(HEAD[None], line_mask(SIZE, 3)),
    "eight coils": lambda: on_a_grid(MAPS * HEAD, regular(3, 14)),
    "two sets": lambda: on_a_grid(folded()[0], regular(2, 14, 40)),
    "radial": along_spokes,
}


@pytest.mark.parametrize("name", SCANS)
def test_the_image_is_the_stored_one(name):
    (image, truth), stored = SCANS[name](), torch.from_numpy(np.load(STORED)[name]).float()
    assert abs(error(image, truth) - error(stored, truth)) < 0.05
    assert error(image, stored) < -55


if __name__ == "__main__":
    np.savez_compressed(STORED, **{name: scan()[0].abs().half().numpy() for name, scan in SCANS.items()})

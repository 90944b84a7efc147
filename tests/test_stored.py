"""Files that earlier releases wrote. They are never regenerated: each must open, whole, for good."""

from pathlib import Path

import numpy as np
import pytest
import torch

from vamp_torch import load_denoiser
from vamp_torch.io.outputs import read_reconstruction, stored_settings

VERSION_1 = Path(__file__).parent / "stored" / "1"


@pytest.mark.parametrize("name", ["unet", "dncnn"])
def test_a_checkpoint_still_computes_the_same(name):
    noisy, expected = np.load(VERSION_1 / f"{name}-input-and-output.npy")
    denoiser = load_denoiser(VERSION_1 / f"{name}.safetensors", precision="fp32")
    np.testing.assert_allclose(denoiser(torch.tensor(noisy), torch.tensor([0.05, 0.2])), expected, atol=1e-4)


@pytest.mark.parametrize("suffix", ["h5", "nii.gz", "npy", "cfl", "dcm"])
def test_a_reconstruction_still_opens(suffix):
    path = VERSION_1 / f"image.{suffix}"
    np.testing.assert_allclose(read_reconstruction(path)[1], np.arange(12).reshape(1, 3, 4), atol=1e-3)
    assert stored_settings(path)["solver"] == "dd-vamp++"

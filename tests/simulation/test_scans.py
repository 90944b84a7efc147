import numpy as np
import pytest
import torch

from tests.cli.test_recon import read
from tests.io.builders import centred_fft
from vamp_torch.simulation.scans import simulate


@pytest.mark.parametrize("pattern", ["variable-density", "random", "equispaced", "points"])
def test_the_noise_has_the_stated_power_and_stays_inside_the_mask(head, pattern):
    scan = simulate(head, pattern=pattern, snr=30, phase="random")
    clean = centred_fft(scan.image.numpy()) * scan.mask.numpy()
    noise = scan.kspace.numpy() - clean
    assert 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(noise)) == pytest.approx(30, abs=0.4)
    assert np.mean(np.abs(noise[clean != 0]) ** 2) == pytest.approx(scan.noise_variance.item(), rel=0.1)
    assert not noise[clean == 0].any()
    torch.testing.assert_close(scan.image.abs(), head)


def test_middle_slices_of_unlike_volumes_become_one_file(cli, tmp_path):
    for name, shape in (("a", (3, 40, 50)), ("b", (5, 33, 32))):
        np.save(tmp_path / f"{name}.npy", np.arange(1.0, shape[0] + 1)[:, None, None] * np.ones(shape))
    output = tmp_path / "out" / "scan.h5"
    assert "--size" in cli("simulate", tmp_path, "-o", output).err
    assert cli("simulate", tmp_path, "-o", output, "--size", 16, "--middle-slice", "--coils", 2).status == 0
    assert read(output, "kspace").shape == (2, 2, 16, 16)
    torch.testing.assert_close(
        read(output, "reconstruction_rss"), torch.tensor([2.0, 3])[:, None, None].expand(2, 16, 16)
    )

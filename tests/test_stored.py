"""Files that earlier releases wrote. They are never regenerated: each must open, whole, for good."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from vamp_torch import load_denoiser
from vamp_torch.denoisers.hints import Hints
from vamp_torch.io.outputs import check_output, read_reconstruction, stored_settings

VERSION_1 = Path(__file__).parent / "stored" / "1"
SEALED = [f"1/sealed.{suffix}" for suffix in ("h5", "npy", "cfl", "nii.gz", "png")]
WITH_A_CRC = [f"1/crc.{suffix}" for suffix in ("h5", "npy", "cfl", "nii")]


@pytest.mark.parametrize("name", ["unet", "dncnn"])
def test_a_checkpoint_still_computes_the_same(name):
    noisy, expected = np.load(VERSION_1 / f"{name}-input-and-output.npy")
    denoiser = load_denoiser(VERSION_1 / f"{name}.safetensors", precision="fp32")
    np.testing.assert_allclose(denoiser(torch.tensor(noisy), torch.tensor([0.05, 0.2])), expected, atol=1e-4)


def test_a_recurrent_checkpoint_still_takes_the_same_steps():
    noisy, expected = torch.tensor(np.load(VERSION_1 / "recurrent-input-and-output.npy"))
    denoiser, sigma = (
        load_denoiser(VERSION_1 / "recurrent.safetensors", precision="fp32"),
        torch.tensor([0.05, 0.2]),
    )
    image, memory = noisy, None
    for step in range(3):
        image, memory = denoiser(image, sigma, Hints(0.1 * noisy.flip(1), sigma, step, memory))
    torch.testing.assert_close(image, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("suffix", ["h5", "nii.gz", "npy", "cfl", "dcm", "mrd"])
def test_a_reconstruction_still_opens(suffix):
    path = VERSION_1 / f"image.{suffix}"
    np.testing.assert_allclose(read_reconstruction(path)[1], np.arange(12).reshape(1, 3, 4), atol=1e-3)
    assert stored_settings(path)["solver"] == "dd-vamp++"


@pytest.mark.parametrize(
    "name",
    [
        "1/turned.mrd",
        "1/turned.nii.gz",
        "3/turned.dcm",
        "2/piped.mrd",
        "4/slab.dcm",
        *SEALED[:3],
        *WITH_A_CRC[:3],
    ],
)
def test_a_phase_still_opens_with_its_image(name):
    values = np.arange(1, 25).reshape(2, 3, 4)
    np.testing.assert_allclose(
        read_reconstruction(VERSION_1.parent / name)[0], values * 1j**values, atol=5e-3
    )


def test_dicom_version_2_still_opens():
    path = VERSION_1.with_name("2") / "image.dcm"
    np.testing.assert_allclose(read_reconstruction(path)[1], 1e-6 * np.arange(12).reshape(1, 3, 4), atol=1e-9)


@pytest.mark.parametrize("name", ["2/frames.dcm", "3/frames.dcm", "2/slabs.nii.gz"])
def test_frames_and_slabs_still_open_in_their_order(name):
    magnitudes = read_reconstruction(VERSION_1.parent / name)[1]
    np.testing.assert_allclose(magnitudes, 1e-6 * np.arange(48).reshape(4, 3, 4), atol=1e-9)


@pytest.mark.parametrize("name", [*SEALED, "4/slab.dcm"])
def test_a_checksum_still_shows_that_an_output_is_unedited(name):
    assert stored_settings(VERSION_1.parent / name)
    check_output(VERSION_1.parent / name)


def test_a_simulated_scan_and_tuned_settings_still_work(cli, tmp_path):
    scan, flags = (
        VERSION_1 / "simulated.h5",
        ["--solver", "l1-wavelet", "--settings", VERSION_1 / "tuned.json"],
    )
    assert cli("recon", scan, "-o", tmp_path / "out.h5", *flags).err == ""
    assert stored_settings(tmp_path / "out.h5")["options"] == {"iterations": 3, "weight": 0.01}
    assert float(cli("evaluate", tmp_path / "out.h5", scan).out.split()[-1]) < -10


def test_a_simulated_scan_with_measured_coils_still_works(cli, tmp_path):
    scan = VERSION_1.with_name("3") / "simulated.h5"
    assert cli("recon", scan, "-o", tmp_path / "out.h5", "--solver", "cg-sense").status == 0
    assert float(cli("evaluate", tmp_path / "out.h5", scan).out.split()[-1]) < -15


def test_a_training_state_still_resumes(cli, tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    flags = ["--depth", 2, "--width", 2, "--bins", "0,500", "--batch-size", 1, "--steps", 4]
    result = cli("train", tmp_path / "simulated.h5", "-o", tmp_path / "training.safetensors", *flags)
    assert result.status == 0, result.err
    assert "step 2: " in result.out and "step 0: " not in result.out
    assert (
        torch.load(tmp_path / "training.safetensors.run" / "state.ckpt", weights_only=True)["global_step"]
        == 4
    )

"""Two frames are always solved one by one."""

import numpy as np
import pytest

import vamp_torch
from tests.io.builders import centred_fft
from vamp_torch.io.outputs import read_reconstruction, stored_record

LINES = (np.arange(16) % 2 == 0) | (abs(np.arange(16) - 8) < 3)
FULL = centred_fft(np.pad(np.ones((2, 2, 8, 8)), [(0, 0), (0, 0), (4, 4), (4, 4)])) + 1e-3
KSPACE = FULL * np.stack([LINES | True, LINES])[:, None]  # only the second slice needs a solver
QUICK = {"axes": "tshw", "iterations": 1, "preset": "fast"}


@pytest.fixture(scope="module")
def result():
    return vamp_torch.reconstruct(KSPACE, **QUICK)


@pytest.mark.parametrize("suffix", ["h5", "nii", "dcm", "mrd", "cfl", "npy", "png"])
def test_every_output_lists_them_outside_its_settings(result, suffix, tmp_path):
    result.save(path := tmp_path / f"out.{suffix}")
    record = stored_record(path)
    assert result.record["frames_alone"] == record["frames_alone"] == [1, 3]
    assert "frames_alone" not in record["settings"]
    if suffix != "png":
        assert read_reconstruction(path)[1].shape == (4, 16, 16)


def test_nothing_is_listed_unless_a_joint_solve_was_given_up():
    assert "frames_alone" not in vamp_torch.reconstruct(KSPACE, frames="alone", **QUICK).record
    assert "frames_alone" not in vamp_torch.reconstruct(FULL, **QUICK).record


def test_recon_and_info_say_so_without_a_warning(cli, tmp_path):
    np.save(tmp_path / "scan.npy", KSPACE)
    flags = "--axes", "tshw", "--preset", "fast", "--strict"
    run = cli("recon", tmp_path / "scan.npy", "-o", tmp_path / "out.h5", *flags)
    assert (run.status, run.err) == (0, "")
    for printed in (run.out, cli("info", tmp_path / "out.h5").out):
        assert printed.count("planes 1, 3 were solved one by one") == 1

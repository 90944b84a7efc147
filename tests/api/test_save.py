import pickle

import numpy as np
import pytest
import torch

import vamp_torch
from tests.engine.test_series import HEAD, SIZE, beating, drawn
from tests.io.builders import acquisitions, mrd_header, write_mrd
from vamp_torch.io.outputs import SUFFIXES
from vamp_torch.operators.fft import to_kspace


@pytest.mark.parametrize("suffix", [each for each in SUFFIXES if each != ".png"])
def test_a_saved_result_is_what_recon_writes(cli, tmp_path, suffix):
    records = [
        record
        for echo in range(2)
        for record in acquisitions(to_kspace(HEAD[None] / (1 + echo)).numpy(), range(SIZE), contrast=echo)
    ]
    scan = write_mrd(tmp_path / "scan.mrd", mrd_header((SIZE, SIZE, 1)), records)
    result = pickle.loads(pickle.dumps(vamp_torch.reconstruct(vamp_torch.read(scan))))
    result.save(tmp_path / f"saved{suffix}")
    assert cli("recon", scan, "-o", tmp_path / f"written{suffix}").status == 0
    saved, written = (vamp_torch.read(tmp_path / f"{name}{suffix}") for name in ("saved", "written"))
    np.testing.assert_allclose(saved.image, written.image, atol=1e-4)
    np.testing.assert_equal(
        (saved.stack, saved.spacing, saved.affine), (written.stack, written.spacing, written.affine)
    )


def test_tensors_are_saved_with_their_error_map(tmp_path):
    kspace = to_kspace(beating(2)) * drawn(2, 2)[:, 0]
    result = vamp_torch.reconstruct(kspace, preset="fast", error_map=True)
    result.save(str(tmp_path / "out.nii.gz"))
    torch.testing.assert_close(torch.from_numpy(vamp_torch.read(tmp_path / "out.nii.gz").error), result.error)


def test_a_scan_is_never_replaced(tmp_path):
    np.save(path := tmp_path / "scan.npy", kspace := to_kspace(HEAD).numpy())
    with pytest.raises(vamp_torch.InputError, match="never replaced"):
        vamp_torch.reconstruct(kspace).save(path)
    assert np.array_equal(np.load(path), kspace)

from argparse import Namespace

import fastmri.evaluate
import numpy as np
import pytest

from tests.io.builders import random_complex, write_hdf5
from vamp_torch import InputError
from vamp_torch.evaluation.metrics import score
from vamp_torch.evaluation.scoring import score_files


@pytest.mark.parametrize("shape", [(3, 20, 20), (3, 27, 20)])
def test_files_score_as_in_fastmri(tmp_path, shape):
    brightness = np.array([1, 0.01, 1], np.float32)[:, None, None]
    truth = np.abs(random_complex(*shape)) * brightness
    result = np.pad(truth + 0.1 * np.abs(random_complex(*shape, seed=1)), ((0, 0), (3, 3), (2, 2)))
    for folder, content in (
        ("truth", {"reconstruction_esc": truth, "reconstruction_rss": 2 * truth}),
        ("result", {"reconstruction": result}),
    ):
        (tmp_path / folder).mkdir()
        write_hdf5(tmp_path / folder / "a.h5", **content)
    paths = Namespace(
        target_path=tmp_path / "truth",
        predictions_path=tmp_path / "result",
        acquisition=None,
        acceleration=None,
    )
    expected = fastmri_means(paths)
    ours = score_files(tmp_path / "result" / "a.h5", tmp_path / "truth" / "a.h5")
    assert (ours.nmse, ours.psnr, ours.ssim) == pytest.approx(
        [expected[n] for n in ("NMSE", "PSNR", "SSIM")], rel=1e-4
    )


def fastmri_means(paths):
    """fastmri's own loop over files, with its one-element arrays made into numbers for current NumPy."""
    with pytest.MonkeyPatch.context() as patch:
        for name, function in list(fastmri.evaluate.METRIC_FUNCS.items()):
            patch.setitem(fastmri.evaluate.METRIC_FUNCS, name, lambda a, b, f=function: f(a, b).item())
        return fastmri.evaluate.evaluate(paths, "reconstruction_esc").means()


def test_a_single_image_counts_as_one_slice(tmp_path):
    truth = np.abs(random_complex(16, 16))
    np.save(tmp_path / "truth.npy", truth)
    np.save(tmp_path / "result.npy", 1.1 * truth)
    scores = score_files(tmp_path / "result.npy", tmp_path / "truth.npy")
    assert (scores.nmse, scores.median_nmse_db) == pytest.approx((0.01, -20), rel=1e-4)


def test_the_median_sees_phase_and_skips_empty_slices():
    truth = random_complex(4, 8, 8) * np.array([1, 1, 1, 0])[:, None, None]
    scores = score(truth * np.exp(1j * np.array([0.01, 0.1, 1, 0]))[:, None, None], truth)
    assert scores.median_nmse_db == pytest.approx(-20, abs=0.01)
    assert scores.nmse < 1e-10


def test_a_mismatched_pair_is_refused():
    with pytest.raises(InputError, match="same scan"):
        score(np.ones((2, 8, 8)), np.ones((3, 8, 8)))

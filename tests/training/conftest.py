import nibabel
import numpy as np
import pytest

from tests.solvers.phantoms import phantom
from tests.training.support import dimming
from vamp_torch.denoisers.unet import UNet
from vamp_torch.training.validation import KnownImages, Score


@pytest.fixture
def images(tmp_path):
    volume = phantom((37, 50), real=True, batch=4).permute(1, 2, 0).numpy()
    (tmp_path / "images").mkdir()
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), tmp_path / "images" / "volume.nii.gz")
    return tmp_path / "images"


@pytest.fixture
def plan(cli, tmp_path, monkeypatch):
    """Runs `train` up to its first step, to see what it would learn from."""
    monkeypatch.setattr("vamp_torch.training.run._fit", lambda *_: None)
    start = dimming(UNet, tmp_path / "start")
    return lambda *arguments: cli("train", *arguments, "-o", tmp_path / "out", "--start-from", start)


@pytest.fixture
def quick_scores(monkeypatch):
    """A score that takes no solve, and depends on both the weights and the held-out slices."""

    def score(self, network, device):
        weights = sum(parameter.detach().abs().sum() for parameter in network.parameters())
        return Score(float(weights + self.problems[0][1].sum()), [])

    monkeypatch.setattr(KnownImages, "__call__", score)


@pytest.fixture
def real_trial():
    """Asks for the solve that ends each run, which other tests go without."""


@pytest.fixture(autouse=True)
def quick_trial(request, monkeypatch):
    if "real_trial" not in request.fixturenames:
        monkeypatch.setattr("vamp_torch.training.trial._errors_on_a_test_scan", lambda _: (-20, -10))

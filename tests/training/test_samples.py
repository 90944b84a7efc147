import h5py
import numpy as np
import pytest
import torch

from tests.solvers.phantoms import nmse_db
from tests.training.support import dimming, scores
from vamp_torch import read, reconstruct
from vamp_torch.denoisers.unet import UNet
from vamp_torch.simulation.scans import simulate
from vamp_torch.training.held_out_samples import Measurement, UnseenSamples
from vamp_torch.training.on_samples import SplitMeasurements


@pytest.mark.parametrize("scan", [{}, {"coils": 4}, {"pattern": "points"}, {"pattern": "radial"}])
def test_undersampled_scans_alone_mend_a_denoiser_that_dims(cli, head, tmp_path, scan):
    simulated = simulate(head[:, 8:56, 8:56], acceleration=2.5, **scan)
    simulated.save(tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        del file["image"]
    start = dimming(UNet, tmp_path / "start")
    command = ["train", tmp_path / "scan.h5", "-o", tmp_path / "out", "--steps", 16, "--learning-rate", 0.02]
    assert "--start-from" in cli(*command).err
    result = cli(*command, "--start-from", start)
    assert "1 undersampled slices" in result.out
    assert scores(result)[1] < scores(result)[0] - 0.1
    images = (
        reconstruct(read(tmp_path / "scan.h5"), preset="fast", denoiser=each)
        for each in (start, tmp_path / "out")
    )
    before, after = (nmse_db(torch.tensor(image.reconstruction), simulated.image.abs()) for image in images)
    assert after < before - 0.1


def measurement_of(mask):
    return Measurement(mask.to(torch.complex64), mask, torch.ones(1), torch.ones(1))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("missing", [[], range(12), [0, 1, 2, 37, 38, 39], range(3, 9)])
def test_whole_lines_are_held_out_from_any_readout(missing, turned):
    mask = (torch.arange(36) % 3 > 0).repeat(1, 40, 1)
    mask[:, list(missing)] = False
    mask[0, 30, 4] = False  # a spike
    drawn = measurement_of(mask.mT if turned else mask).draw(np.random.default_rng(0), 0.25)
    drawn = drawn.mT if turned else drawn
    assert torch.equal(drawn, mask & drawn.any(1, keepdim=True))
    assert 0.2 < drawn.sum() / mask.sum() < 0.3


def test_training_never_sees_the_samples_that_score_it(tmp_path):
    measurement = measurement_of((torch.arange(36) % 3 > 0).repeat(1, 40, 1))
    torch.save(list(vars(measurement).values()), file := tmp_path / "0.pt")
    reserved = UnseenSamples.reserved(measurement)
    assert reserved.any()
    for item in SplitMeasurements([file], [file], 8, 0)[0]:
        assert not ((item["mask"] | item["held_out"]) & reserved).any()

import h5py
import numpy as np
import pytest
import torch

from tests.solvers.phantoms import nmse_db, phantom
from tests.training.support import dimming, scores
from vamp_torch import SingleCoil, read, reconstruct
from vamp_torch.denoisers.unet import UNet
from vamp_torch.simulation.scans import simulate
from vamp_torch.training.held_out_samples import Measurement, UnseenSamples
from vamp_torch.training.on_samples import SampleTraining, SplitMeasurements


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


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_the_samples_to_predict_reach_the_loss_but_not_the_solve():
    mask = (torch.arange(24) % 3 != 1).repeat(1, 24, 1)
    kspace = SingleCoil(mask)(phantom((24, 24)))
    fields = vars(measurement_of(mask))
    held_out = Measurement(**fields).draw(np.random.default_rng(0), 0.25)
    module, inputs = SampleTraining(UNet((4,))), []
    module.network.register_forward_pre_hook(lambda _, given: inputs.append(given[0]))
    first, second = (
        module.training_step([fields | {"kspace": each, "held_out": held_out}], 0)
        for each in (kspace, torch.where(held_out, 1e-9 * kspace, kspace))
    )
    assert torch.equal(*torch.stack(inputs).chunk(2))
    assert second > first + 1


def test_the_samples_that_score_a_network_do_not_reach_its_solve(tmp_path):
    mask = (torch.arange(24) % 3 != 1).repeat(1, 24, 1)
    measurement, pictures = measurement_of(mask), []
    kspace, reserved = SingleCoil(mask)(phantom((24, 24))), UnseenSamples.reserved(measurement)
    for each in (kspace, torch.where(reserved, 2 * kspace, kspace)):
        torch.save(list((vars(measurement) | {"kspace": each}).values()), file := tmp_path / "0.pt")
        pictures += UnseenSamples([file])(UNet((4,)), torch.device("cpu")).pictures
    assert torch.equal(*pictures)

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.solvers.phantoms import nmse_db, phantom, seeded
from tests.training.support import TINY, dimming, scores
from vamp_torch import load_denoiser
from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.denoisers.hints import Hints
from vamp_torch.denoisers.loading import find_network
from vamp_torch.denoisers.recurrent import RecurrentUNet
from vamp_torch.denoisers.unet import UNet
from vamp_torch.training.on_iterates import IterateTraining


def test_training_makes_a_denoiser_that_the_solvers_load(cli, images, tmp_path):
    output = tmp_path / "denoiser.safetensors"
    assert (
        cli("train", images, "-o", output, *TINY, "--steps", 250, "--learning-rate", 0.01, "--rescale").status
        == 0
    )
    clean = phantom((37, 50), real=True) / 3
    noisy = clean + 0.15 * torch.randn(clean.shape, generator=seeded())
    assert nmse_db(load_denoiser(output)(noisy, 0.15), clean) < nmse_db(noisy, clean) - 4
    state = torch.load(tmp_path / "denoiser.safetensors.run" / "state.ckpt", weights_only=True)
    assert (state["format_version"], state["global_step"]) == (1, 250)
    assert '"width": 16, "half_resolution": true, "parts": 2, "rescale": true' in cli("info", output).out


@pytest.mark.parametrize(
    ("kind", "stage", "steps", "rate", "gain"),
    [
        (UNet, "noise", 100, 0.03, 0.5),
        (UNet, "iterates", 20, 0.005, 0.05),
        (RecurrentUNet, "iterates", 20, 0.005, 0.05),
        (RecurrentUNet, "fast-iterates", 20, 0.005, 0.05),
    ],
)
def test_each_kind_of_training_lowers_the_held_out_error(
    cli, images, tmp_path, kind, stage, steps, rate, gain
):
    flags = ["--on", stage, "--steps", steps, "--learning-rate", rate, "--batch-size", 1]
    result = cli(
        "train", images, "-o", tmp_path / "out", "--start-from", dimming(kind, tmp_path / "start"), *flags
    )
    start, end = scores(result)
    assert end < start - gain
    assert "which is kept" in result.out


def test_a_recurrent_network_that_knows_only_white_noise_is_not_upset_by_hints(cli, images, tmp_path):
    shape = ["--network", "recurrent", "--width", "16,16"]
    cli("train", images, "-o", tmp_path / "out", *shape, "--on", "noise", "--steps", 20, "--batch-size", 1)
    denoiser = load_denoiser(tmp_path / "out", precision="fp32")
    noisy, sigma = torch.randn(2, 1, 16, 16, dtype=torch.complex64, generator=seeded()), torch.ones(1)
    hints = Hints(noisy[1], sigma / 9, 0, torch.ones(1, denoiser.network.memory, 8, 8))
    assert not torch.equal(denoiser(noisy[0], sigma), noisy[0])
    torch.testing.assert_close(denoiser(noisy[0], sigma, hints)[0], denoiser(noisy[0], sigma))


def test_a_fine_tune_that_harms_says_so_and_keeps_the_start(cli, images, tmp_path):
    flags = [
        "--start-from",
        "dncnn",
        "--on",
        "iterates",
        "--steps",
        3,
        "--learning-rate",
        1,
        "--batch-size",
        1,
    ]
    result = cli("train", images, "-o", tmp_path / "out", *flags)
    assert scores(result)[1] > scores(result)[0]
    assert "starting weights are kept" in result.err
    torch.testing.assert_close(
        load_network(tmp_path / "out").state_dict(), find_network("dncnn").state_dict()
    )
    events = EventAccumulator(str(tmp_path / "out.run" / "tensorboard")).Reload()
    assert [event.value for event in events.Scalars("held_out_db")] == pytest.approx(scores(result), abs=0.01)
    assert len(events.Images("held_out/0")) == 2


def test_two_ranks_train_one_network(images, tmp_path, torchrun):
    result = torchrun("train", images, "-o", tmp_path / "out", *TINY, "--steps", 6)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("wrote ") == 1
    assert torch.load(tmp_path / "out.run" / "state.ckpt", weights_only=True)["global_step"] == 6
    assert load_network(tmp_path / "out").architecture["depth"] == 3


def test_the_papers_network_is_an_option(cli, images, tmp_path):
    shape = ["--depth", 17, "--width", 64, "--full-resolution", "--bins", "0,10,20"]
    assert cli("train", images, "-o", tmp_path / "out", *shape, "--steps", 1, "--batch-size", 1).status == 0
    kernels = [tuple(p.shape) for p in load_network(tmp_path / "out").networks[1].parameters() if p.ndim == 4]
    assert kernels == [(64, 2, 3, 3), *[(64, 64, 3, 3)] * 15, (2, 64, 3, 3)]


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_the_solves_own_error_reaches_the_weights(head):
    """White noise comes without hints, so only a solve gives a gradient to the weights that read them."""
    torch.manual_seed(0)
    module = IterateTraining(RecurrentUNet((8,), 1, 8))
    torch.nn.init.normal_(module.network.tail.weight, std=0.01)
    module.on_train_start()
    module.training_step(module.with_simulation(head[:, 16:48, 16:48] + 0j, 1), 0).backward()
    on_dual = module.network.head.weight.grad[:, 8:16]
    assert on_dual.norm() > 0.01 * module.network.head.weight.grad.norm()


def test_a_barely_trained_network_is_said_to_lose_to_zero_filling(
    cli, images, tmp_path, quick_scores, real_trial
):
    result = cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 2)
    assert result.status == 0 and result.err.count("no better than zero-filling") == 1

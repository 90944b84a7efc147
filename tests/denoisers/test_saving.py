import pytest
import torch
from torch import nn

from tests.solvers.phantoms import nmse_db, phantom
from vamp_torch import InputError, load_denoiser, save_denoiser
from vamp_torch.denoisers import BinnedDnCNN, checkpoint

NOISY = phantom((16, 16), batch=2) / 4


@pytest.mark.parametrize("name", ["dncnn", "small-unet"])
def test_a_loaded_network_is_stored_with_what_it_has_learnt_since(name, tmp_path):
    network = load_denoiser(name, precision="fp32").requires_grad_()
    before = network(NOISY, 0.05)
    before.abs().sum().backward()
    torch.optim.Adam(network.parameters(), 1e-4).step()
    for _ in range(2):  # a checkpoint may be replaced
        save_denoiser(network, tmp_path / "mine.safetensors")
    stored = load_denoiser(tmp_path / "mine.safetensors", precision="fp32")(NOISY, 0.05)
    assert (nmse_db(stored, network(NOISY, 0.05)) < -110).all()
    assert (nmse_db(stored, before) > -80).all()


def test_what_could_not_be_loaded_again_is_not_written(tmp_path):
    class Doubled(BinnedDnCNN):
        pass

    altered, broken = BinnedDnCNN(3, 4), BinnedDnCNN(3, 4)
    altered.networks[0].layers[1] = nn.Tanh()
    broken.networks[0].layers[0].bias.data[0] = torch.nan
    for network, message in [
        (Doubled(3, 4), "state_dict"),
        (altered, "own layers"),
        (broken, "NaN"),
        (abs, "module"),
    ]:
        with pytest.raises(InputError, match=message):
            save_denoiser(network, tmp_path / "mine")
    assert not list(tmp_path.iterdir())


def test_another_file_is_never_replaced(tmp_path):
    (tmp_path / "scan.h5").write_text("samples")
    with pytest.raises(InputError, match="not a checkpoint"):
        save_denoiser(BinnedDnCNN(3, 4), tmp_path / "scan.h5")
    assert (tmp_path / "scan.h5").read_text() == "samples"


def test_a_network_that_is_added_as_the_manual_says_is_stored_and_solves(cli, tmp_path, monkeypatch):
    class Filter(nn.Module):
        def __init__(self, taps):
            super().__init__()
            self.architecture = {"kind": "filter", "taps": taps}
            self.weights = nn.Parameter(torch.full((taps,), 1 / taps))

        def forward(self, noisy, sigma):
            return sum(weight * noisy.roll(tap - 1, -1) for tap, weight in enumerate(self.weights))

    monkeypatch.setitem(checkpoint._KINDS, "filter", Filter)
    save_denoiser(Filter(3), path := tmp_path / "filter.safetensors")
    torch.testing.assert_close(load_denoiser(path)(NOISY, 0.1), Filter(3)(NOISY, 0.1))
    assert cli("simulate", "--size", 32, "-o", scan := tmp_path / "scan.h5").status == 0
    assert cli("recon", scan, "-o", tmp_path / "out.h5", "--denoiser", path, "--preset", "fast").status == 0


def test_a_lightning_checkpoint_is_not_called_damaged(tmp_path):
    torch.save({"state_dict": BinnedDnCNN(3, 4).state_dict()}, tmp_path / "last.ckpt")
    with pytest.raises(InputError, match=r"Lightning pickle.*`save_denoiser`"):
        load_denoiser(tmp_path / "last.ckpt")


def test_an_image_without_a_batch_axis_is_refused():
    with pytest.raises(InputError, match="Add a batch axis"):
        load_denoiser("small-unet")(NOISY[0], 0.05)

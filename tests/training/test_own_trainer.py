"""The public modules under a user's own `Trainer`."""

import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.solvers.phantoms import nmse_db, phantom, seeded
from tests.training.support import fit, save_scan
from vamp_torch import InputError, ScanWarning, SingleCoil, load_denoiser, save_denoiser
from vamp_torch.denoisers import BinnedDnCNN
from vamp_torch.denoisers.unet import UNet
from vamp_torch.training import DenoiserDataModule, IterateTraining, NoiseTraining, SampleTraining

IMAGES = phantom((24, 24), real=True, batch=8)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def tiny():
    torch.manual_seed(0)
    return BinnedDnCNN(3, 16, (10, 30, 60))


def weights(network):
    return torch.cat([each.flatten() for each in network.parameters()])


def test_labelled_magnitudes_in_any_units_train_a_denoiser_of_complex_images(tmp_path):
    labelled = TensorDataset((1000 * IMAGES[:, None]).to(torch.int16), torch.arange(8))
    module = NoiseTraining(tiny(), learning_rate=0.03)
    fit(module, DataLoader(labelled, 2), max_epochs=30)
    assert (module.steps, module.network.training) == (120, False)
    save_denoiser(module.network, tmp_path / "mine")
    clean = phantom((32, 32)) * 0.25j
    noisy = clean + 0.2 * torch.randn(clean.shape, dtype=clean.dtype, generator=seeded())
    denoised = load_denoiser(tmp_path / "mine")(noisy, 0.14)
    assert nmse_db(denoised.imag, clean.imag) < nmse_db(noisy.imag, clean.imag) - 2


def test_fine_tuning_a_loaded_network_leaves_the_other_bins_alone():
    denoiser = load_denoiser("dncnn")
    before = [weights(each) for each in denoiser.network.networks]
    fit(NoiseTraining(denoiser, steps=100), DataLoader(IMAGES, 2), max_steps=2)
    changed = [
        not torch.equal(weights(each), old)
        for each, old in zip(denoiser.network.networks, before, strict=True)
    ]
    assert changed[:2] == [True, True] and not any(changed[2:])


def test_an_empty_image_does_not_spoil_training_on_iterates():
    images = IMAGES[:4] * torch.tensor([1j, 0, 0, 0])[:, None, None]
    before = weights(network := tiny())
    fit(IterateTraining(network), DataLoader(images, 2), max_epochs=1)
    assert weights(network).isfinite().all() and not torch.equal(weights(network), before)


@pytest.mark.parametrize(
    ("kind", "data", "message"),
    [
        (NoiseTraining, IMAGES[:, None].expand(-1, 3, -1, -1), "has shape"),
        (NoiseTraining, [{"image": IMAGES[0]}], "holds a dict"),
        (NoiseTraining, IMAGES / 0, "NaN"),
        (SampleTraining, IMAGES, "DenoiserDataModule"),
    ],
)
def test_batches_that_do_not_suit_the_module_are_refused(kind, data, message):
    with pytest.raises(InputError, match=message):
        fit(kind(tiny()), DataLoader(data, 2), max_steps=1)


def test_a_resumed_fit_on_files_equals_an_unbroken_one(images, tmp_path):
    def run(steps, **options):
        module = NoiseTraining(tiny(), steps=4)
        return fit(module, DenoiserDataModule(images, batch_size=1), max_steps=steps, **options)

    run(2).save_checkpoint(state := tmp_path / "state.ckpt")
    whole, resumed = (weights(each.lightning_module) for each in (run(4), run(4, ckpt_path=state)))
    assert torch.equal(whole, resumed)
    assert not torch.equal(
        weights(NoiseTraining.load_from_checkpoint(state, network=tiny())), weights(tiny())
    )
    with pytest.raises(InputError, match="max_steps"):
        fit(NoiseTraining(tiny()), DenoiserDataModule(images), max_epochs=1)


def test_each_module_gets_the_slices_that_suit_it(images, head, tmp_path):
    scan, network = save_scan(tmp_path / "scans" / "a.h5", head), UNet((4,))
    with pytest.warns(ScanWarning, match="fully sampled. To learn from it, give `IterateTraining`"):
        fit(SampleTraining(network), DenoiserDataModule([images, scan]), max_steps=1)
    assert network.tail.weight.any()
    with pytest.raises(InputError, match="No undersampled scan is usable"):
        fit(SampleTraining(network), DenoiserDataModule(tmp_path, exclude="scans"), max_steps=1)
    with (
        pytest.raises(InputError, match="No slice is usable"),
        pytest.warns(ScanWarning, match="SampleTraining"),
    ):
        fit(NoiseTraining(network), DenoiserDataModule(scan), max_steps=1)


def test_bins_given_as_plain_sigmas_get_a_warning():
    with pytest.warns(UserWarning, match="sigma times 255"):
        fit(NoiseTraining(BinnedDnCNN(3, 4, (0, 0.05, 0.2))), DataLoader(IMAGES, 2), max_steps=1)


@pytest.mark.parametrize(("first", "depth"), [(NoiseTraining, 3), (NoiseTraining, 2), (IterateTraining, 3)])
def test_a_second_fit_keeps_every_bin(first, depth):
    network, copy = BinnedDnCNN(depth, 4, (10, 30, 60)), BinnedDnCNN(depth, 4, (10, 30, 60))
    fit(first(network), DataLoader(IMAGES, 1), max_steps=4 if first is NoiseTraining else 1)
    copy.load_state_dict(network.state_dict())
    fit(NoiseTraining(copy, learning_rate=1e-9), DataLoader(IMAGES, 2), max_steps=2)
    torch.testing.assert_close(copy.state_dict(), network.state_dict(), atol=1e-6, rtol=0)


def test_a_new_network_shares_its_first_steps_among_its_bins():
    fit(NoiseTraining(network := tiny(), steps=10), DataLoader(IMAGES, 2), max_steps=2)
    assert (weights(network.networks[0]) - weights(network.networks[1])).abs().max() < 0.01


def test_only_a_network_that_loses_to_zero_filling_gets_a_warning(real_trial):
    with pytest.warns(UserWarning, match="no better than zero-filling"):
        fit(NoiseTraining(tiny()), DataLoader(IMAGES, 2), max_steps=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(NoiseTraining(load_denoiser("small-unet")), DataLoader(IMAGES, 2), max_steps=1)
    assert not [each for each in caught if "trained network" in str(each.message)]


def test_messages_name_keywords_in_python_and_flags_in_the_command(cli, tmp_path):
    np.save(scan := tmp_path / "scan.npy", SingleCoil(torch.ones(24))(IMAGES + 0j).numpy())
    data = DenoiserDataModule(scan, exclude="typo", axes="tschw")
    with pytest.warns(ScanWarning, match="`exclude` typo"), pytest.raises(InputError, match="`axes") as error:
        fit(NoiseTraining(tiny()), data, max_steps=1)
    assert "--" not in str(error.value)
    said = cli("train", scan, "-o", tmp_path / "out", "--exclude", "typo", "--axes", "tschw").err
    assert "--exclude typo" in said and "--axes" in said
    with pytest.raises(InputError, match="`learning_rate` is 0"):
        NoiseTraining(tiny(), learning_rate=0)

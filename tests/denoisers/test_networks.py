import json
import pickle

import numpy as np
import pytest
import safetensors.torch
import scipy.io
import scipy.signal
import torch

from tests.solvers.phantoms import nmse_db, seeded
from vamp_torch import InputError, load_denoiser, reconstruct, save_denoiser
from vamp_torch.denoisers.checkpoint import load_network, save_network
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.hints import Hints
from vamp_torch.denoisers.unet import UNet
from vamp_torch.simulation.scans import simulate
from vamp_torch.training.recipe import build_network


@pytest.mark.parametrize("name", ["unet", "small-unet", "dncnn"])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("level", "gain"), [(15, 3), (50, 7)])
def test_shipped_networks_remove_noise_at_any_size(head, name, real, level, gain):
    clean = head[:, 10:47, 7:57] * (1 if real else torch.exp(0.05j * torch.arange(50)))
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=seeded()) * (1 if real else 2**0.5)
    noisy = clean + level / 255 * noise
    denoised = load_denoiser(name)(noisy, torch.tensor([level / 255]))
    assert (denoised.shape, denoised.dtype) == (clean.shape, clean.dtype)
    assert nmse_db(denoised, clean) < nmse_db(noisy, clean) - gain


def test_the_unet_ignores_units_and_global_phase(head):
    denoiser, factor = load_denoiser("unet", precision="fp32"), 300 * np.exp(2j)
    noisy = head + 0.1 * torch.randn(head.shape, dtype=torch.complex64, generator=seeded())
    assert nmse_db(denoiser(factor * noisy, 300 * 0.07), factor * denoiser(noisy, 0.07)) < -80
    assert nmse_db(denoiser(-noisy.real, 0.07), -denoiser(noisy.real, 0.07)) < -80


def test_the_unet_gains_from_what_the_solver_tells_it(head):
    scan, denoiser = simulate(head, coils=4, phase="random"), load_denoiser("unet")
    told, plain = (
        reconstruct(scan.kspace, scan.mask, preset="fast", denoiser=each).reconstruction
        for each in (denoiser, denoiser.forward)
    )
    assert nmse_db(told, head) < nmse_db(plain, head) - 0.3


@pytest.mark.parametrize("preset", ["fast", "quality"])
@pytest.mark.parametrize("coils", [1, 4])
def test_the_small_unet_comes_close_to_the_large_one(head, preset, coils):
    scan = simulate(head, coils=coils, phase="random")
    small, large = (
        nmse_db(reconstruct(scan.kspace, scan.mask, preset=preset, denoiser=name).reconstruction, head)
        for name in ("small-unet", "unet")
    )
    assert small < large + 1.5


def test_the_unets_gradient_matches_finite_differences():
    noisy = 0.5 + 0.1 * torch.randn(1, 4, 5, dtype=torch.complex128, generator=seeded())
    denoiser = load_denoiser("unet", precision="fp32").double()
    assert torch.autograd.gradcheck(
        lambda images: denoiser(images, 0.1), noisy.requires_grad_(), eps=1e-8, atol=1e-4
    )


def test_each_item_goes_to_the_network_of_its_bin():
    denoiser = BinnedDnCNN(3, 4, (0, 10, 20, 40)).eval()
    noisy = torch.randn(5, 8, 8, dtype=torch.complex64, generator=seeded())
    denoised = denoiser(noisy, torch.tensor([25, 3, 10, 11, 900]) / 255)
    for item, index in enumerate([2, 0, 0, 1, 2]):
        torch.testing.assert_close(denoised[item], denoiser.networks[index](noisy[item][None])[0])


def test_a_rescaled_dncnn_follows_the_noise_level_within_a_bin():
    plain, rescaled = (BinnedDnCNN(3, 4, (0, 10, 80), rescale=each).eval() for each in (False, True))
    rescaled.load_state_dict(plain.state_dict())
    noisy, factors = torch.randn(1, 8, 8, dtype=torch.complex64, generator=seeded()), torch.tensor([0.5, 3])
    found = rescaled(factors[:, None, None] * noisy, factors * 25 / 255)
    torch.testing.assert_close(found, factors[:, None, None] * plain(noisy, 25 / 255))
    assert rescaled(noisy, 0).isfinite().all()


@pytest.mark.parametrize(
    "network", [BinnedDnCNN(4, 6, (0, 30, 99), half_resolution=True, rescale=True), UNet((4, 6))]
)
def test_saving_and_folding_keep_the_function(network, tmp_path):
    noisy, sigma = torch.randn(2, 9, 14, dtype=torch.complex64, generator=seeded()), torch.tensor([0.05, 0.3])
    for name, tensor in network.state_dict().items():
        if tensor.is_floating_point():
            tensor.uniform_(0.5 if "running_var" in name else -0.3, 0.6 if "running_var" in name else 0.3)
    save_network(network, tmp_path / "weights.ckpt")
    tuned = load_denoiser(tmp_path / "weights.ckpt", precision="fp32")
    assert not any(isinstance(module, torch.nn.BatchNorm2d) for module in tuned.modules())
    assert not tuned(noisy, sigma).requires_grad
    assert (nmse_db(tuned(noisy, sigma) - noisy, network.eval()(noisy, sigma) - noisy) < -45).all()


@pytest.mark.parametrize(("width", "channels"), [(16, 8), (48, 24), (64, 40), (96, 40)])
def test_a_recurrent_network_keeps_a_memory_that_suits_its_width(tmp_path, width, channels):
    unset = dict.fromkeys(["start_from", "depth", "bins", "full_resolution", "rescale"])
    save_network(build_network(network="recurrent", width=[width], seed=0, **unset), tmp_path / "net")
    denoiser, image, one = load_denoiser(tmp_path / "net"), torch.ones(1, 8, 12) + 0j, torch.ones(1)
    memory = denoiser(image, one, Hints(image, one, 0, None))[1]
    assert denoiser(image, one, Hints(image, one, 1, memory))[1].shape == (1, channels, 4, 6)


def test_a_pickle_is_refused_and_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "trap.pt").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="not a vamp-torch checkpoint"):
        load_denoiser(tmp_path / "trap.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("version", "changes", "message"),
    [(2, {}, "newer"), (1, {"depth": 10**9}, "is damaged"), (1, {"widths": [10**6]}, "is damaged")],
)
def test_bad_metadata_is_refused(tmp_path, version, changes, message):
    network = UNet((4,))
    metadata = {"format_version": str(version), "architecture": json.dumps(network.architecture | changes)}
    safetensors.torch.save_file(network.state_dict(), tmp_path / "weights", metadata)
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "weights")


def test_the_toolbox_importer_follows_matconvnet(tmp_path):
    rng = np.random.default_rng(0)
    kernels = [rng.normal(size=(3, 3, *channels)) / 3 for channels in ((1, 4), (4, 4), (4, 1))]
    biases = [rng.normal(size=kernel.shape[-1]) for kernel in kernels]
    gain, shift, mean, deviation = rng.uniform(0.5, 1.5, (4, 4))
    first, middle, last = (
        {"type": "conv", "weights": _cell(k.squeeze(), b)} for k, b in zip(kernels, biases, strict=True)
    )
    norm = {"type": "bnorm", "weights": _cell(gain, shift, np.stack([mean, deviation], 1))}
    layers = _cell(first, {"type": "relu"}, middle, norm, {"type": "relu"}, last, {"type": "loss"})
    scipy.io.savemat(tmp_path / "DnCNN_3Layer_sigma0to10-best.mat", {"net": {"layers": layers}})

    def convolve(features, layer):
        padded = np.pad(features, ((1, 1), (1, 1), (0, 0)))
        outputs = [
            scipy.signal.correlate(padded, kernel, "valid") for kernel in np.moveaxis(kernels[layer], -1, 0)
        ]
        return np.concatenate(outputs, -1) + biases[layer]

    image = rng.normal(size=(7, 9, 1))
    hidden = convolve(np.maximum(convolve(image, 0), 0), 1)
    expected = image - convolve(np.maximum(gain * (hidden - mean) / deviation + shift, 0), 2)
    denoiser, noisy = load_denoiser(tmp_path, precision="fp32"), torch.tensor(image[None, ..., 0]).float()
    np.testing.assert_allclose(denoiser(noisy, 0.02)[0], expected[..., 0], atol=1e-4)
    save_denoiser(denoiser, tmp_path / "copy")
    torch.testing.assert_close(
        load_denoiser(tmp_path / "copy", precision="fp32")(noisy, 0.02), denoiser(noisy, 0.02)
    )
    with pytest.raises(InputError, match="--real"):
        denoiser(noisy + 0j, 0.02)


def _cell(*items):
    cell = np.empty(len(items), object)
    for index, item in enumerate(items):
        cell[index] = item
    return cell


def test_the_toolbox_itself_denoises(data_folder, head):
    noisy = head + 25 / 255 * torch.randn(head.shape, generator=seeded())
    assert nmse_db(load_denoiser(data_folder / "toolbox")(noisy, 25 / 255), head) < nmse_db(noisy, head) - 5

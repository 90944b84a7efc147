"""Training on fully sampled raw scans."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from fastmri.data import SliceDataset
from torch.utils.data import DataLoader

from tests.io.builders import centred_fft, centred_ifft, mrd_header, write_hdf5
from tests.solvers.phantoms import phantom
from tests.training.support import dimming, fit, save_images, save_scan, scores, state_of
from vamp_torch import InputError, load_denoiser, reconstruct
from vamp_torch.denoisers.unet import UNet
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.training import DenoiserDataModule, ScanTraining, full_slices
from vamp_torch.training.full_slices import FullSlice
from vamp_torch.training.on_scans import with_noise_floor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
SAMPLING = {"pattern": "equispaced", "acceleration": 2, "centre_fraction": 0.3}
FLAGS = ["--pattern", "equispaced", "--acceleration", 2, "--centre-fraction", 0.3]


def full_kspace(coils, count=1):
    """In a scanner's units, with an oversampled readout and two columns of zero padding on each side."""
    views = phantom((24, 28)).expand(count, 1, -1, -1) * coil_maps(np.random.default_rng(0), coils, (24, 28))
    noise = 1e-3 * np.random.default_rng(1).normal(size=(count, coils, 48, 28))
    kspace = centred_fft(np.pad(views.numpy(), ((0, 0), (0, 0), (12, 12), (0, 0)))) + noise
    kspace[..., :2] = kspace[..., -2:] = 0
    return (1e-5 * kspace).astype(np.complex64)


def save_fastmri(path, kspace):
    path.parent.mkdir(exist_ok=True)
    header = mrd_header((48, 28, 1), recon=(24, 24, 1), lines=(12, 23))
    return write_hdf5(path, kspace=kspace, ismrmrd_header=header)


@pytest.fixture
def calibrated(monkeypatch):
    """The scans that are calibrated."""
    seen, calibrate = [], full_slices.calibrate
    monkeypatch.setattr(
        full_slices, "calibrate", lambda scan, **how: seen.append(scan) or calibrate(scan, **how)
    )
    return seen


def test_raw_scans_mend_a_network_by_default_and_are_calibrated_once(cli, tmp_path, calibrated):
    for name in ("anna", "ben"):
        save_fastmri(tmp_path / "scans" / f"{name}.h5", full_kspace(4))
    start, output = dimming(UNet, tmp_path / "start"), tmp_path / "out"
    command = ["train", tmp_path / "scans", "-o", output, "--start-from", start, "--learning-rate", 0.2]
    result = cli(*command, *FLAGS, "--steps", 6, "--workers", 0)  # which would calibrate out of sight
    assert result.status == 0 and state_of(output)["stage"] == "scans" and "SSIM" in result.out
    assert scores(result)[-1] < scores(result)[0] - 3
    assert len(calibrated) == 1 and calibrated[0].mask.float().mean() < 0.5
    assert "another network, --on, pattern" in cli(*command, "--steps", 7).err


def test_workers_that_meet_one_slice_together_calibrate_it_once(calibrated):
    full, store = FullSlice(torch.from_numpy(full_kspace(4)), (24, 24)), full_slices.Calibrations()
    scan = full.undersampled(full_slices.Sampling(**SAMPLING), 0)
    with ThreadPoolExecutor(4) as workers:
        first, *others = workers.map(lambda _: store.of(full, scan), range(4))
    assert len(calibrated) == 1 and all(torch.equal(each.maps, first.maps) for each in others)


@pytest.mark.parametrize(
    ("coils", "frames", "pattern"),
    [(4, 1, "equispaced"), (1, 1, "random"), (2, 3, "lattice"), (2, 1, "radial")],
)
def test_the_loss_is_the_error_of_reconstruct_and_reaches_the_weights(coils, frames, pattern, monkeypatch):
    monkeypatch.setattr("vamp_torch.training.on_scans._PRESETS", ["fast"])
    kspace, sampling = full_kspace(coils, frames), SAMPLING | {"pattern": pattern}
    module = ScanTraining(
        load_denoiser("small-unet"),
        **sampling | {"centre_fraction": None} if pattern == "radial" else sampling,
    )
    full = FullSlice(torch.from_numpy(kspace), (24, 24))
    loss = module._loss(module.examples.of(np.random.default_rng(0), full))
    scan = full.undersampled(module.examples.sampling, int(np.random.default_rng(0).integers(2**31)))
    image = reconstruct(scan, preset="fast", denoiser="small-unet", precision="fp32").image.numpy()
    views = centred_ifft(kspace)[..., 12:-12, 2:-2]
    truth, image = (views[:, 0], image) if coils == 1 else (np.linalg.norm(views, axis=1), abs(image))
    if coils > 1:
        image = np.sqrt(image**2 + max(0, np.median(truth.ravel() ** 2 - image.ravel() ** 2)))
    expected = np.linalg.norm(image.reshape(truth.shape) - truth) ** 2 / np.linalg.norm(truth) ** 2
    assert loss.exp().item() == pytest.approx(expected + 1e-5, rel=0.02)
    loss.backward()
    assert 0 < module.network.head.weight.grad.norm() < torch.inf


def test_a_haze_in_the_air_does_not_lower_the_loss():
    rng, anatomy = np.random.default_rng(0), phantom((64, 64), real=True)
    noise_power = torch.from_numpy(rng.chisquare(24, anatomy.shape) / 2400).float()
    truth = (anatomy.square() + noise_power).sqrt()
    clear, hazy = ((anatomy.square() + floor).sqrt() + 0j for floor in (0, 0.008))
    errors = [(with_noise_floor(image, truth) - truth).norm().item() for image in (clear, hazy)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01) and errors[0] < 0.3 * (clear.abs() - truth).norm()


def test_fastmris_slices_train_and_validate_under_a_users_trainer(tmp_path):
    save_fastmri(tmp_path / "a.h5", np.concatenate([full_kspace(2), 0 * full_kspace(2)]))
    slices, module = SliceDataset(tmp_path, "multicoil"), ScanTraining(network := UNet((4,)), **SAMPLING)
    training = DataLoader(slices, collate_fn=module.collate, num_workers=1)
    trainer = fit(module, training, DataLoader(slices, batch_size=None), max_epochs=1, num_sanity_val_steps=0)
    stored = [path for path in module.examples._calibrations._folder.iterdir() if path.suffix != ".lock"]
    assert network.tail.weight.any() and len(stored) == 1
    assert -40 < trainer.callback_metrics["val_nmse"] < -10 and 0.5 < trainer.callback_metrics["val_ssim"] < 1


def test_what_holds_no_full_kspace_is_refused_in_a_line(cli, tmp_path, head):
    save_fastmri(tmp_path / "few" / "a.h5", full_kspace(2) * (np.arange(28) % 2))
    with pytest.raises(InputError, match=r"a\.h5 is undersampled"):
        fit(ScanTraining(UNet((4,))), SliceDataset(tmp_path / "few", "multicoil"), max_steps=1)
    with pytest.raises(InputError, match="fully sampled k-space"):
        fit(ScanTraining(UNet((4,))), DataLoader(head, 1), max_steps=1)
    save_fastmri(tmp_path / "full.h5", full_kspace(2))
    module = ScanTraining(UNet((4,)), pattern="lattice", centre_fraction=0)
    with pytest.raises(InputError, match=r"^The pattern leaves no centre[^\n]*$"):
        fit(module, DenoiserDataModule(tmp_path / "full.h5", workers=1), max_steps=1)
    inputs = [save_images(tmp_path / "image.npy"), save_scan(tmp_path / "scan.h5", head)]
    result = cli("train", *inputs, "-o", tmp_path / "out", "--start-from", "unet", "--on", "scans")
    assert result.status and "No file is a fully sampled" in result.err
    assert "--acceleration applies only" in cli("train", inputs[0], "-o", tmp_path / "o", *FLAGS[2:4]).err

import os
import pickle
import re
import signal
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from tests.io.builders import centred_fft, write_cfl, write_hdf5
from tests.solvers.phantoms import nmse_db, phantom, seeded
from vamp_torch import load_denoiser, read, reconstruct
from vamp_torch.denoisers.checkpoint import load_network, save_network
from vamp_torch.denoisers.loading import find_network
from vamp_torch.denoisers.recurrent import Hints, RecurrentUNet
from vamp_torch.denoisers.unet import UNet
from vamp_torch.pipeline.truths import read_images
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.training.on_noise import NoiseTraining
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SliceStore
from vamp_torch.training.subjects import held_out_slices

TINY = ["--depth", 3, "--width", 16, "--bins", "0,20,60", "--batch-size", 2, "--precision", "fp32"]


@pytest.fixture
def images(tmp_path):
    volume = phantom((37, 50), real=True, batch=4).permute(1, 2, 0).numpy()
    (tmp_path / "images").mkdir()
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), tmp_path / "images" / "volume.nii.gz")
    return tmp_path / "images"


def test_training_makes_a_denoiser_that_the_solvers_load(cli, images, tmp_path):
    output = tmp_path / "denoiser.safetensors"
    assert cli("train", images, "-o", output, *TINY, "--steps", 250, "--learning-rate", 0.01).status == 0
    clean = phantom((37, 50), real=True) / 3
    noisy = clean + 0.15 * torch.randn(clean.shape, generator=seeded())
    assert nmse_db(load_denoiser(output)(noisy, 0.15), clean) < nmse_db(noisy, clean) - 4
    state = torch.load(tmp_path / "denoiser.safetensors.run" / "state.ckpt", weights_only=True)
    assert (state["format_version"], state["global_step"]) == (1, 250)
    assert '"width": 16' in cli("info", output).out


def test_a_resumed_run_equals_an_unbroken_one(cli, images, tmp_path, monkeypatch):
    flags, steps, original = [*TINY, "--steps", 10, "--save-every", 3], [], NoiseTraining.training_step
    cli("train", images, "-o", tmp_path / "whole", *flags)

    def failing_once(self, batch, batch_idx):
        steps.append(self.global_step)
        if len(steps) == 8:
            raise RuntimeError("power cut")
        return original(self, batch, batch_idx)

    monkeypatch.setattr(NoiseTraining, "training_step", failing_once)
    with pytest.raises(RuntimeError, match="power cut"):
        cli("train", images, "-o", tmp_path / "broken", *flags)
    load_network(tmp_path / "broken")
    assert cli("train", images, "-o", tmp_path / "broken", *flags).status == 0
    assert steps == [*range(8), *range(6, 10)]
    torch.testing.assert_close(*(load_network(tmp_path / name).state_dict() for name in ("whole", "broken")))
    assert "another network" in cli("train", images, "-o", tmp_path / "broken", "--depth", 4).err


def scores(result):
    return [float(value) for value in re.findall(r"^step \d+: .* (\S+) dB", result.out, re.MULTILINE)]


def dimming(kind, path):
    """A denoiser with a fault that a few steps can mend."""
    torch.manual_seed(0)
    network = kind((8,))
    torch.nn.init.constant_(network.tail.bias[:4], -1)
    save_network(network, path)
    return path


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
    torch.testing.assert_close(denoiser.recur(noisy[0], sigma, hints)[0], denoiser(noisy[0], sigma))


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


def test_raw_scans_are_used_and_other_files_are_named(cli, head, images, tmp_path):
    coil_images = coil_maps(np.random.default_rng(0), 4, (64, 64)) * head
    write_cfl(images / "full.cfl", centred_fft(coil_images.numpy()).transpose(1, 2, 0)[:, :, None])
    write_hdf5(images / "sparse.h5", kspace=simulate(head).kspace)
    np.save(images / "mask.npy", np.eye(64, dtype=bool))
    (images / "broken.mat").write_bytes(b"\0" * 99)
    result = cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 1, "--hold-out", "full*")
    assert "training on 4 fully sampled slices of 1 files\nscoring on 1 slices" in result.out
    assert sorted(re.findall(r"passed over \S+/(\S+):", result.out)) == [
        "broken.mat",
        "mask.npy",
        "sparse.h5",
    ]


@pytest.mark.parametrize(
    "name",
    ["sub-{0}/anat/sub-{0}_{1}.nii", "sub-{0}/{1}/x.nii", "person{0}/{1}.nii", "all/patient{0}_{1}.nii"],
)
def test_no_subject_is_on_both_sides(name):
    subjects, files = zip(
        *[(n, Path(name.format(n, kind))) for n in range(9) for kind in ("t1", "t2")] * 3, strict=True
    )
    held_out = set(held_out_slices(files, [])[0])
    sides = [
        {subject for index, subject in enumerate(subjects) if (index in held_out) == side} for side in (0, 1)
    ]
    assert (len(sides[0]), len(sides[1])) == (8, 1)


def test_sigterm_saves_says_how_to_resume_and_fails(cli, images, tmp_path, monkeypatch):
    original, flags = NoiseTraining.training_step, [*TINY, "--steps", 9]

    def terminated(self, batch, batch_idx):
        if self.global_step == 3 and batch_idx == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return original(self, batch, batch_idx)

    monkeypatch.setattr(NoiseTraining, "training_step", terminated)
    handler = signal.getsignal(signal.SIGTERM)
    result = cli("train", images, "-o", tmp_path / "out", *flags)
    signal.signal(signal.SIGTERM, handler)
    assert (result.status, "same command resumes" in result.err, "wrote" in result.out) == (143, True, False)
    assert torch.load(tmp_path / "out.run" / "state.ckpt", weights_only=True)["global_step"] == 4
    assert cli("train", images, "-o", tmp_path / "out", *flags).status == 0


def test_two_ranks_train_one_network(images, tmp_path, torchrun):
    result = torchrun("train", images, "-o", tmp_path / "out", *TINY, "--steps", 6)
    assert result.returncode == 0, result.stderr
    assert torch.load(tmp_path / "out.run" / "state.ckpt", weights_only=True)["global_step"] == 6
    assert load_network(tmp_path / "out").architecture["depth"] == 3


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_loader_workers_get_the_same_patches_from_hdf5(tmp_path, method):
    write_hdf5(tmp_path / "images.h5", image=phantom((37, 50), batch=3).numpy())
    slices = SliceStore(tmp_path / "cache")
    slices.add(next(read_images([tmp_path / "images.h5"])))
    patches = PatchBatches(slices, [(20, 24)], 0.5, 2, 0)
    assert len(pickle.dumps(patches)) < 2000  # neither pixels nor handles travel to a worker
    loader = DataLoader(
        patches, batch_size=None, sampler=range(4), num_workers=2, multiprocessing_context=method
    )
    for index, (batch, _) in enumerate(loader):
        torch.testing.assert_close(batch, patches[index][0])
    assert index == 3


def test_the_papers_network_is_an_option(cli, images, tmp_path):
    shape = ["--depth", 17, "--width", 64, "--full-resolution", "--bins", "0,10,20"]
    assert cli("train", images, "-o", tmp_path / "out", *shape, "--steps", 1, "--batch-size", 1).status == 0
    kernels = [tuple(p.shape) for p in load_network(tmp_path / "out").networks[1].parameters() if p.ndim == 4]
    assert kernels == [(64, 2, 3, 3), *[(64, 64, 3, 3)] * 15, (2, 64, 3, 3)]


def test_the_output_must_not_be_someone_elses_file(cli, images, tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    assert cli("train", images, "-o", tmp_path / "thesis.txt", *TINY, "--steps", 1).status == 1
    assert (tmp_path / "thesis.txt").read_text() == "years of work"


def weights_in_state(output):
    return torch.load(f"{output}.run/state.ckpt", weights_only=True)["state_dict"]


def test_a_longer_run_keeps_its_bins_and_takes_the_new_learning_rate(cli, images, tmp_path):
    cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 8)
    before = weights_in_state(tmp_path / "out")
    cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 40, "--learning-rate", 1e-12)
    torch.testing.assert_close(weights_in_state(tmp_path / "out"), before)
    assert "already taken 40" in cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 40).err

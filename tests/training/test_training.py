import pickle

import nibabel
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.io.builders import write_hdf5
from tests.solvers.phantoms import nmse_db, phantom, seeded
from vamp_torch import load_denoiser
from vamp_torch.denoisers.checkpoint import load_network
from vamp_torch.io.images import read_images
from vamp_torch.training.on_noise import NoiseTraining
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SliceStore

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


@pytest.mark.parametrize(
    "shape", [["--network", "unet", "--width", "4,4"], ["--start-from", "dncnn", "--on", "iterates"]]
)
def test_training_on_iterates_moves_the_weights(cli, images, tmp_path, shape):
    weights = []
    for steps in (1, 4):
        assert (
            cli("train", images, "-o", tmp_path / "out", *shape, "--steps", steps, "--batch-size", 1).status
            == 0
        )
        weights.append(
            torch.cat([tensor.flatten() for tensor in load_network(tmp_path / "out").parameters()])
        )
    assert weights[1].isfinite().all()
    assert not torch.equal(*weights)


def test_two_ranks_train_one_network(images, tmp_path, torchrun):
    result = torchrun("train", images, "-o", tmp_path / "out", *TINY, "--steps", 6)
    assert result.returncode == 0, result.stderr
    assert torch.load(tmp_path / "out.run" / "state.ckpt", weights_only=True)["global_step"] == 6
    assert load_network(tmp_path / "out").architecture["depth"] == 3


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_loader_workers_get_the_same_patches_from_hdf5(tmp_path, method):
    write_hdf5(tmp_path / "images.h5", image=phantom((37, 50), batch=3).numpy())
    patches = PatchBatches(
        SliceStore(read_images([tmp_path / "images.h5"]), tmp_path / "cache"), [(20, 24)], 2, 0
    )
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


def test_a_longer_run_keeps_its_bins_and_takes_the_new_learning_rate(cli, images, tmp_path):
    cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 8)
    before = load_network(tmp_path / "out")
    cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 40, "--learning-rate", 1e-12)
    torch.testing.assert_close(load_network(tmp_path / "out").state_dict(), before.state_dict())
    assert "already taken 40" in cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 40).err

import pickle
import re

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.io.builders import centred_fft, write_cfl, write_hdf5
from tests.solvers.phantoms import phantom
from tests.training.support import TINY, save_images, save_scan
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.truths import read_images
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.training.patches import PatchBatches
from vamp_torch.training.slices import SliceStore
from vamp_torch.training.sources import list_files, read_sources


def test_raw_scans_are_used_and_other_files_are_named(cli, head, images, tmp_path):
    coil_images = coil_maps(np.random.default_rng(0), 4, (64, 64)) * head
    write_cfl(images / "full.cfl", centred_fft(coil_images.numpy()).transpose(1, 2, 0)[:, :, None])
    write_hdf5(images / "sparse.h5", kspace=simulate(head).kspace)
    np.save(images / "mask.npy", np.eye(64, dtype=bool))
    (images / "broken.mat").write_bytes(b"\0" * 99)
    result = cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 1, "--hold-out", "full*")
    assert "training on 4 fully sampled slices of 1 files\nscoring on 1 slices" in result.out
    assert sorted(re.findall(r"skipped \S+/(\S+):", result.out)) == [
        "broken.mat",
        "mask.npy",
        "sparse.h5",
    ]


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


def test_earlier_outputs_and_side_files_are_not_truths(cli, plan, head, tmp_path):
    folder = tmp_path / "scans"
    scan = save_scan(folder / "scan.h5", head, coils=2)
    for name in ("a.h5", "b.png", "c.dcm", "d.nii"):
        assert cli("recon", scan, "-o", folder / name, "--solver", "zero-filled").status == 0
    write_hdf5(folder / "maps.h5", maps=coil_maps(np.random.default_rng(0), 2, (32, 32)).numpy())
    write_hdf5(
        folder / "reference.h5", kspace=simulate(head[:, 16:48, 16:48], acceleration=1, coils=2).kspace
    )
    for role, other in (("maps", "reference"), ("reference", "maps")):
        result = plan(folder, f"--{role}", folder / f"{role}.h5", "--exclude", f"{other}.h5")
        assert "training on 1 undersampled" in result.out and "fully sampled" not in result.out
        assert result.out.count("skipped") == result.out.count("an earlier output") == 4
    assert "training on 1 fully sampled slices" in plan(folder / "c.dcm", folder / "a.h5").out


def test_the_majority_chooses_what_to_learn_from(cli, plan, head, tmp_path):
    folder = tmp_path / "scans"
    save_images(folder / "stray.npy", 5)
    save_scan(folder / "a.h5", head)
    assert "from the fully sampled slices, as they are the majority" in plan(folder).out
    save_scan(folder / "b.h5", head)
    assert "from the undersampled slices, as they are the majority" in plan(folder).out
    assert "training on 4 fully sampled" in plan(folder, "--on", "noise").out
    assert "add --start-from" in cli("train", folder, "-o", tmp_path / "new").err


def test_signs_of_misreading_are_shown(plan, head, tmp_path):
    write_hdf5(tmp_path / "a.h5", kspace=centred_fft(np.fft.fftshift(head.numpy(), (1, 2))))
    assert "add --corner-origin" in plan(tmp_path / "a.h5").err
    assert not plan(tmp_path / "a.h5", "--corner-origin").err


def test_on_samples_takes_the_kspace_beside_an_image(plan, head, tmp_path):
    scan = simulate(head)
    scan.save(tmp_path / "a.h5")
    assert "1 fully sampled slices" in plan(tmp_path / "a.h5").out
    assert "1 undersampled slices" in plan(tmp_path / "a.h5", "--on", "samples").out
    write_hdf5(tmp_path / "b.h5", raw=scan.kspace, image=scan.image)
    assert "--variable" in plan(tmp_path / "b.h5", "--on", "samples").err


@pytest.mark.parametrize("full", [0, 2])
def test_each_frame_of_a_scan_serves_the_mode_that_it_suits(plan, head, tmp_path, full):
    frames = np.repeat(simulate(head).kspace.numpy().reshape(1, 64, 64), 3, 0)
    frames[full] = centred_fft(head.numpy())[0]
    write_hdf5(tmp_path / "a.h5", kspace=frames)
    for stage, slices in (("noise", "1 fully sampled"), ("samples", "1 undersampled")):
        assert f"training on {slices}" in plan(tmp_path / "a.h5", "--axes", "thw", "--on", stage).out


def test_a_scan_that_cannot_be_calibrated_is_passed_over_unless_named(plan, head, tmp_path):
    good, bad = save_scan(tmp_path / "scans/good.h5", head), tmp_path / "scans/bad.h5"
    write_hdf5(bad, kspace=simulate(head, acceleration=1, coils=4).kspace.numpy() * (np.arange(64) % 2 == 0))
    result = plan(good.parent)
    assert f"skipped {bad}: The centre" in result.out and "1 undersampled slices of 1" in result.out
    assert f"error: {bad}: The centre" in plan(good, bad).err


def test_given_maps_set_the_phase_of_a_full_scan(head, tmp_path):
    maps = coil_maps(np.random.default_rng(0), 4, (64, 64))
    write_hdf5(tmp_path / "a.h5", kspace=centred_fft((maps * head.abs() * 1j).numpy())[None])
    write_hdf5(tmp_path / "maps.h5", maps=maps.numpy())
    reading = InputOptions(maps=tmp_path / "maps.h5")
    sources = read_sources(
        list_files([tmp_path], []), reading, tmp_path / "cache", print, prefers_kspace=False
    )
    torch.testing.assert_close(sources.slices[0], 1j * head.abs()[0] / head.abs().max(), atol=0.01, rtol=0)


def test_patches_keep_the_phase_of_their_image(tmp_path):
    image = np.exp(1j * np.arange(64) * np.ones((1, 64, 1))).astype(np.complex64)  # a radian a pixel
    write_hdf5(tmp_path / "a.h5", image=image)
    sources = read_sources(
        list_files([tmp_path], []), InputOptions(), tmp_path / "cache", print, prefers_kspace=False
    )
    patches, _ = PatchBatches(sources.slices, [(32, 32)], 0, 9, 0)[0]
    slopes = [(patches * patches.roll(1, axis).conj()).sum((1, 2)).angle().abs() for axis in (1, 2)]
    assert torch.maximum(*slopes).median() == pytest.approx(1, abs=0.3)

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
import torch
from PIL import Image

from tests.io.builders import (
    acquisition,
    acquisitions,
    centred_fft,
    mrd_header,
    random_complex,
    write_cfl,
    write_hdf5,
    write_mrd,
)
from tests.solvers.phantoms import nmse_db
from vamp_torch import __version__, reconstruct
from vamp_torch.operators import line_mask
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import coil_maps


def read(path, name="reconstruction"):
    with h5py.File(path) as file:
        return torch.from_numpy(file[name][()])


def test_simulate_recon_and_evaluate(cli, tmp_path):
    scan, output = tmp_path / "sujet é 1.H5", tmp_path / "new folder" / "out.h5"
    assert cli("simulate", "--size", 64, "--acceleration", 2, "-o", scan).status == 0
    assert cli("recon", scan, "-o", output, "--preset", "fast", "--real", "--set", "zeta=1/4").status == 0
    error = nmse_db(read(output, "image"), read(scan, "image")).item()
    assert error < -20
    assert float(cli("evaluate", output, scan).out.split()[-1]) == pytest.approx(error, abs=0.01)
    with h5py.File(output) as file:
        settings = json.loads(file.attrs["settings"])
        assert (file.attrs["version"], settings["real"], settings["options"]["zeta"]) == (
            __version__,
            True,
            0.25,
        )
    assert "columns, R = 2.00" in cli("info", scan).out
    assert "vamp-torch reconstruction" in cli("info", output).out


def test_recon_never_reads_the_truth(cli, head, tmp_path):
    scan = simulate(head)
    scan.save(tmp_path / "whole.h5")
    write_hdf5(tmp_path / "bare.h5", kspace=scan.kspace.numpy(), mask=scan.mask.numpy())
    for name in ("whole", "bare"):
        cli("recon", tmp_path / f"{name}.h5", "-o", tmp_path / f"{name}.npy", "--iterations", 3)
    np.testing.assert_array_equal(np.load(tmp_path / "whole.npy"), np.load(tmp_path / "bare.npy"))


def test_the_demo_draws_its_picture(cli, tmp_path):
    result = cli("demo", "-o", tmp_path / "demo.png", "--preset", "fast")
    zero_filled, ours = (float(line.split()[2]) for line in result.out.splitlines()[:2])
    assert ours < zero_filled - 5
    assert np.asarray(Image.open(tmp_path / "demo.png")).std() > 30


def test_one_scan_in_three_formats(cli, head, tmp_path):
    scan = simulate(head[:, :, 4:60], coils=4, centre_fraction=0.15)
    kspace = scan.kspace[0].numpy()
    scan.save(tmp_path / "a.h5")
    np.save(tmp_path / "a.npy", kspace)
    write_cfl(tmp_path / "a.cfl", kspace.transpose(1, 2, 0)[:, :, None])
    expected = reconstruct(scan.kspace, scan.mask, iterations=4).reconstruction
    for name, *flags in (["a.h5"], ["a.cfl"], ["a.npy", "--axes", "chw"]):
        assert cli("recon", tmp_path / name, "-o", tmp_path / "out.h5", "--iterations", 4, *flags).status == 0
        assert nmse_db(read(tmp_path / "out.h5"), expected) < -35


def test_raw_data_with_oversampling_noise_records_and_a_reference_scan(cli, head, tmp_path):
    maps = coil_maps(np.random.default_rng(0), 4, (64, 64))
    clean = centred_fft(np.pad((maps * head).numpy(), ((0, 0), (0, 0), (32, 32))))
    deviations = 1e-3 * np.array([1, 1, 2, 6], np.float32)[:, None, None]
    kspace = clean + deviations * random_complex(*clean.shape)
    records = [acquisition(deviations[:, 0] * random_complex(4, 500, seed=1), flags=[19])]
    records += acquisitions(0.3 * kspace, range(22, 42), flags=[20]) + acquisitions(kspace, range(0, 64, 2))
    write_mrd(tmp_path / "scan.mrd", mrd_header((128, 64, 1), recon=(64, 64, 1), mode="separate"), records)
    assert "whiten" in cli("info", tmp_path / "scan.mrd").out
    assert cli("recon", tmp_path / "scan.mrd", "-o", tmp_path / "out.h5", "--preset", "fast").status == 0
    assert nmse_db(read(tmp_path / "out.h5"), head) < -22


def with_nan():
    kspace = random_complex(3, 16, 16)
    kspace[2, 8, 8] = np.nan
    return {"kspace": kspace, "mask": line_mask(16, 2).numpy()}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_nan(), "NaN"),
        ({"kspace": random_complex(1, 16, 16), "mask": np.ones(15)}, "mask"),
        ({"notes": np.arange(3)}, "kspace"),
        ({"kspace": random_complex(1, 3, 30, 30), "mask": np.arange(30) % 3 == 0}, "--maps"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(cli, tmp_path, content, cause):
    scan = tmp_path / "scan.h5"
    write_hdf5(scan, **content)
    before = scan.read_bytes()
    result = cli("recon", scan, "-o", tmp_path / "out.h5", "--iterations", 1, "--batch-size", 1)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert cause in result.err.replace(str(tmp_path), "")
    assert list(tmp_path.iterdir()) == [scan]
    assert scan.read_bytes() == before


@pytest.mark.parametrize("arguments", [["recon"], ["recon", "a", "-o", "b", "--iterations", 0], ["dance"]])
def test_bad_usage_gets_one_line(cli, arguments):
    result = cli(*arguments)
    assert (result.status, result.err.count("\n")) == (2, 1)


def test_an_output_never_replaces_an_input(cli, head, tmp_path):
    scan, mask = tmp_path / "scan.h5", tmp_path / "mask.npy"
    simulate(head).save(scan)
    np.save(mask, np.ones(64))
    (tmp_path / "link.h5").symlink_to(scan)
    before = scan.read_bytes(), mask.read_bytes()
    for output in (scan, tmp_path / "link.h5", mask, tmp_path):
        assert "never replaced" in cli("recon", scan, "--mask", mask, "-o", output).err
    assert "never replaced" in cli("simulate", scan, "-o", scan).err
    assert "never replaced" in cli("evaluate", scan, scan, "--csv", scan).err
    assert (scan.read_bytes(), mask.read_bytes()) == before


@pytest.mark.parametrize("solver", ["vd-amp", "d-amp", "d-vamp"])
def test_solvers_that_diverge_on_lines_say_so(cli, head, tmp_path, solver):
    simulate(head, acceleration=6).save(tmp_path / "scan.h5")
    result = cli("recon", tmp_path / "scan.h5", "-o", tmp_path / "out.h5", "--solver", solver)
    assert result.status == 0
    assert all(word in result.err for word in ("warning", "diverge", "dd-vamp++"))
    assert read(tmp_path / "out.h5").isfinite().all()


def test_vd_amp_works_with_or_without_probabilities(cli, head, tmp_path):
    scan = simulate(head, pattern="points", acceleration=2)
    scan.save(tmp_path / "with.h5")
    write_hdf5(tmp_path / "without.h5", kspace=scan.kspace.numpy(), mask=scan.mask.numpy())
    images = []
    for name in ("with", "without"):
        assert not cli("recon", tmp_path / f"{name}.h5", "-o", tmp_path / "out.h5", "--solver", "vd-amp").err
        images.append(read(tmp_path / "out.h5", "image"))
    assert not torch.equal(*images)
    assert (
        nmse_db(torch.cat(images), scan.image)
        < nmse_db(reconstruct(scan.kspace, solver="zero-filled").image, scan.image) - 2
    ).all()


def test_help_imports_nothing_heavy():
    code = "import sys; from vamp_torch.cli import run; run(['recon', '--help']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--preset" in loaded
    assert not {"torch", "numpy", "h5py"} & set(loaded.split())


@pytest.mark.parametrize(
    ("name", "shape", "peak"),
    [("acqDataBrainSim100.h5", 256, 256), ("se_t1_sag_data.mat", 256, 152), ("gre.dat", 160, 3e-5)],
)
def test_files_from_other_tools(cli, data_folder, tmp_path, name, shape, peak):
    assert cli("recon", data_folder / "formats" / name, "-o", tmp_path / "out.h5").status == 0
    assert read(tmp_path / "out.h5").shape == (1, shape, shape)
    assert read(tmp_path / "out.h5").max().item() == pytest.approx(peak, rel=0.25)

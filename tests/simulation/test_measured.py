import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    acquisitions,
    centred_fft,
    centred_ifft,
    mrd_header,
    random_complex,
    write_hdf5,
    write_mrd,
)
from tests.io.phantoms import coil_images


def full_kspace(slices=1, coils=3, shape=(32, 32)):
    views = np.stack([coil_images(shape, coils, 0.8 - 0.05 * index) for index in range(slices)])
    return (centred_fft(views) + 0.01 * random_complex(*views.shape)).astype(np.complex64)


def root_sum_of_squares(kspace):
    return np.linalg.norm(centred_ifft(kspace), axis=1)


def padded_file(path):
    """With twofold readout oversampling, and 8 columns of zero padding on each side."""
    kspace = centred_fft(
        np.pad(centred_ifft(full_kspace(shape=(32, 48))), [(0, 0), (0, 0), (16, 16), (0, 0)])
    )
    kspace[..., :8] = kspace[..., 40:] = 0
    header = mrd_header((64, 48, 1), recon=(32, 48, 1), lines=(16, 31))
    return write_hdf5(path, kspace=kspace.astype(np.complex64), ismrmrd_header=header), kspace


@pytest.fixture
def simulated(cli, tmp_path):
    def call(source, *flags):
        if isinstance(source, np.ndarray):
            source = write_hdf5(tmp_path / "full.h5", kspace=source)
        result = cli("simulate", source, "-o", tmp_path / "out.h5", *flags)
        assert result.status == 0, result.err
        with h5py.File(tmp_path / "out.h5") as file:
            return {name: file[name][()] for name in file} | dict(file.attrs) | {"err": result.err}

    return call


@pytest.mark.parametrize("series", [[], ["--series"]])
@pytest.mark.parametrize("pattern", ["lattice", "poisson"])
def test_the_measured_samples_are_kept_as_they_are(simulated, cli, tmp_path, pattern, series):
    out = simulated(kspace := full_kspace(3), "--pattern", pattern, "--acceleration", 3, *series)
    assert_array_equal(out["kspace"], kspace * out["mask"])
    assert_allclose(out["reconstruction_rss"], root_sum_of_squares(kspace), atol=1e-5)
    assert (out["format_version"], out["mask"].mean() < 0.55) == (3, True)
    assert not series or (out["mask"][0] != out["mask"][1]).any()
    assert (
        cli("recon", tmp_path / "out.h5", "-o", tmp_path / "image.h5", "--solver", "zero-filled").status == 0
    )


def test_the_frames_of_a_lattice_take_the_lines_in_turn(simulated, tmp_path):
    np.save(tmp_path / "frames.npy", root_sum_of_squares(full_kspace(4)))
    masks = simulated(tmp_path / "frames.npy", "--axes", "shw", "--series", "--pattern", "lattice")["mask"]
    assert masks.sum(0).ravel().tolist() == [1] * 12 + [4] * 8 + [1] * 12


def test_raw_data_loses_whole_readouts(simulated, tmp_path):
    path = write_mrd(tmp_path / "a.mrd", mrd_header((32, 32, 1)), acquisitions(full_kspace()[0]))
    rows = simulated(path, "--pattern", "lattice", "--centre-fraction", 0)["mask"].sum(1)
    assert rows.tolist() == [32, 0, 0, 0] * 8


def test_noise_is_added_on_request(simulated):
    out = simulated(kspace := full_kspace(), "--snr", 20)
    noise = out["kspace"] - kspace * out["mask"]
    assert np.linalg.norm(noise) / np.linalg.norm(kspace * out["mask"]) == pytest.approx(0.1, rel=0.1)


def test_spokes_sample_each_measured_coil(simulated):
    out = simulated(kspace := full_kspace(), "--pattern", "radial")
    phases = np.exp(-2j * np.pi * out["trajectory"][..., None] * (np.arange(32) - 16) / 32)
    exact = np.einsum("chw,snh,snw->csn", centred_ifft(kspace)[0], phases[:, :, 0], phases[:, :, 1]) / 32
    assert np.linalg.norm(out["kspace"][0] - exact) < 0.01 * np.linalg.norm(exact)


def test_oversampling_is_cropped_and_padding_is_not_sampled(simulated, tmp_path):
    path, kspace = padded_file(tmp_path / "padded.h5")
    out = simulated(path)
    assert_allclose(out["image"], root_sum_of_squares(kspace)[:, 16:48], atol=1e-5)
    assert out["mask"][8:40].sum() == out["mask"].sum() == 8


def test_a_smaller_middle_slice_keeps_its_coils_and_its_brightness(simulated):
    out = simulated(kspace := full_kspace(3), "--size", 16, "--middle-slice", "--acceleration", 1)
    assert_allclose(out["kspace"], kspace[1:2, :, 8:24, 8:24] / 2)


def test_coils_are_combined_only_on_request_or_with_a_warning(simulated, tmp_path):
    assert simulated(full_kspace(), "--coils", 1)["kspace"].shape == (1, 32, 32)
    out = simulated(full_kspace(), "--phase", "none")
    assert (out["kspace"].shape, "coils are combined" in out["err"]) == ((1, 32, 32), True)
    (folder := tmp_path / "scans").mkdir()
    write_hdf5(folder / "a.h5", kspace=full_kspace())
    write_hdf5(folder / "b.h5", kspace=full_kspace() * (np.arange(32) % 2 == 0))
    out = simulated(folder)
    assert (out["kspace"].shape, "not fully sampled" in out["err"]) == ((1, 3, 32, 32), True)
    write_hdf5(folder / "c.h5", kspace=full_kspace(coils=2))
    out = simulated(folder)
    assert (out["kspace"].shape, "coils are combined" in out["err"]) == ((2, 32, 32), True)

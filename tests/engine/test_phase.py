"""What the phase means, and how `--phase` stores it."""

import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose

import vamp_torch
from tests.io.builders import centred_fft, random_complex, write_hdf5
from tests.io.phantoms import coil_images
from tests.io.test_place_and_time import needs_dciodvfy, needs_dcm2niix

SIZE = 40
Y, X = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
OBJECT = np.linalg.norm(coil_images((SIZE, SIZE)), axis=0)
INSIDE = OBJECT > 0.5
# Coils around the object. Their strongest combination has a null inside it, with a vortex of phase.
MAPS = np.array([3 * (X + 1j * Y - 0.1), np.full_like(X, 0.5), 0.5 * X, 0.5j * Y])
MAPS /= np.linalg.norm(MAPS, axis=0)
LINES = (np.arange(SIZE) % 2 == 0) | (abs(np.arange(SIZE) - SIZE // 2) <= 6)
PLANES = random_complex(2, 8, 10)


def phase_of(cli, tmp_path, kspace, *flags):
    """(volumes, H, W), as nibabel reads them."""
    scan = write_hdf5(tmp_path / "scan.h5", kspace=kspace + 1e-3 * random_complex(*kspace.shape))
    assert cli("recon", scan, "-o", tmp_path / "out.nii", "--phase", "--preset", "fast", *flags).status == 0
    return np.moveaxis(nibabel.load(tmp_path / "out.phase.nii").get_fdata().reshape(SIZE, SIZE, -1), -1, 0)


def wrapped(radians):
    return np.angle(np.exp(1j * radians))


def vortices(phase):
    down, across = wrapped(np.diff(phase, axis=0)), wrapped(np.diff(phase, axis=1))
    return int((abs(np.diff(down, axis=1) - np.diff(across, axis=0)) > 1)[INSIDE[1:, 1:]].sum())


def test_full_and_undersampled_scans_have_one_phase_and_no_vortex(cli, tmp_path):
    kspace = centred_fft(MAPS * OBJECT * np.exp(1j * (X + Y**2)))[None]
    assert vortices(phase_of(cli, tmp_path, kspace, "--solver", "zero-filled")[0])
    full, half = (phase_of(cli, tmp_path, each)[0] for each in (kspace, kspace * LINES))
    assert (vortices(full), vortices(half)) == (0, 0)
    assert np.percentile(abs(wrapped(full - half))[INSIDE], 95) < 0.1
    image = vamp_torch.reconstruct(kspace.astype(np.complex64), preset="fast").image[0]
    assert np.percentile(abs(wrapped(np.angle(image) - full))[INSIDE], 95) < 0.1


def test_the_phase_does_not_jump_with_the_peak_of_k_space(cli, tmp_path):
    slices = OBJECT * np.exp(1j * np.pi * np.array([0 * Y, 2 * Y]))
    first, second = phase_of(cli, tmp_path, centred_fft(MAPS * slices[:, None]))
    assert np.percentile(abs(wrapped(second - first))[INSIDE], 95) < 0.1


@pytest.mark.parametrize("lines", [True, LINES], ids=["full", "undersampled"])
def test_the_difference_between_echoes_is_kept(cli, tmp_path, lines):
    turn = 0.7 + 1.5 * X * Y
    echoes = OBJECT * np.exp(1j * np.array([X, X + turn]))
    first, second = phase_of(cli, tmp_path, centred_fft(MAPS * echoes[:, None]) * lines, "--axes", "echw")
    assert np.percentile(abs(wrapped(second - first - turn))[INSIDE], 95) < 0.05


def test_a_phase_without_maps_draws_a_warning(cli, tmp_path):
    scan = write_hdf5(tmp_path / "scan.h5", kspace=centred_fft(MAPS * OBJECT)[None])
    assert (
        "virtual coil"
        in cli("recon", scan, "-o", tmp_path / "a.nii", "--phase", "--solver", "zero-filled").err
    )


@pytest.mark.filterwarnings("error::vamp_torch.ScanWarning")
def test_saving_a_phase_without_maps_draws_the_same_warning(tmp_path):
    kspace, path = centred_fft(MAPS * OBJECT)[None], tmp_path / "a.nii"
    result = vamp_torch.reconstruct(kspace, solver="zero-filled")
    with pytest.warns(vamp_torch.ScanWarning, match="virtual coil"):
        result.save(path, phase=True)
    result.save(path)
    vamp_torch.reconstruct(kspace, maps=MAPS, solver="zero-filled").save(path, phase=True)


@pytest.fixture
def recon(cli, tmp_path):
    scan = write_hdf5(tmp_path / "scan.h5", kspace=centred_fft(PLANES))
    return lambda output, *flags: cli(
        "recon", scan, "-o", tmp_path / output, "--solver", "zero-filled", *flags
    )


@pytest.mark.parametrize("suffix", ["nii.gz", "dcm", "mrd", "npy"])
def test_one_coil_keeps_its_own_phase_from_recon_and_from_python(recon, tmp_path, suffix):
    assert recon(f"out.{suffix}", "--phase").status == 0
    result = vamp_torch.reconstruct(centred_fft(PLANES), solver="zero-filled")
    result.save(tmp_path / f"saved.{suffix}", phase=True)
    for name in ("out", "saved"):
        assert_allclose(vamp_torch.read(tmp_path / f"{name}.{suffix}").image, PLANES, atol=5e-4)


def test_the_phase_follows_its_image(recon, cli, tmp_path):
    image, phase = tmp_path / "images" / "scan.nii", tmp_path / "images" / "scan.phase.nii"
    assert recon("images", "--format", "nii").status == 0
    assert "wrote" in recon("images", "--format", "nii", "--phase").out
    assert "skipped" in recon("images", "--format", "nii", "--phase").out
    assert "phase image" in cli("info", phase).out and "phase image" in cli("evaluate", phase, image).err
    phase.unlink()
    assert "wrote" in recon("images", "--format", "nii", "--phase").out and phase.exists()
    assert recon(image).status == 0 and not phase.exists()


def test_a_phase_replaces_no_other_file_and_has_no_preview(recon, tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.ones((20, 20, 2)), np.eye(4)), tmp_path / "out.phase.nii")
    assert "never replaced" in recon("out.nii", "--phase").err and "PNG" in recon("out.png", "--phase").err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.phase.nii", "scan.h5"]


def test_a_phase_that_holds_the_users_work_is_not_deleted(recon, tmp_path):
    recon("out.nii.gz", "--phase"), recon("out.dcm", "--phase")
    phase = nibabel.load(unwrapped := tmp_path / "out.phase.nii.gz")
    nibabel.save(nibabel.Nifti1Image(np.unwrap(phase.get_fdata()), phase.affine, phase.header), unwrapped)
    (notes := tmp_path / "out.phase.dcm" / "notes.txt").write_text("mine")
    assert recon("out.nii.gz").status == recon("out.dcm").status == 0
    assert unwrapped.exists() and notes.exists()
    assert_allclose(vamp_torch.read(tmp_path / "out.nii.gz").image, abs(PLANES), atol=1e-5)


def test_a_dicom_phase_is_a_series_of_the_images_study(recon, tmp_path):
    recon("out.dcm", "--phase")
    image, phase = (
        pydicom.dcmread(min((tmp_path / name).iterdir())) for name in ("out.dcm", "out.phase.dcm")
    )
    assert image.StudyInstanceUID == phase.StudyInstanceUID and image.SeriesNumber != phase.SeriesNumber
    assert_allclose(
        pydicom.pixels.apply_modality_lut(phase.pixel_array, phase), np.angle(PLANES[0]), atol=1e-4
    )


@needs_dcm2niix
@needs_dciodvfy
def test_dicom_tools_know_the_phase(recon, tmp_path):
    recon("out.dcm", "--phase")
    folder = tmp_path / "out.phase.dcm"
    checked = subprocess.run(["dciodvfy", min(folder.iterdir())], capture_output=True, text=True)
    assert "MRImage" in checked.stderr and "Error" not in checked.stderr
    subprocess.run(["dcm2niix", "-f", "found", "-o", tmp_path, folder], check=True)
    found = nibabel.load(tmp_path / "found_ph.nii").get_fdata()
    assert_allclose(found.T[:, ::-1], np.angle(PLANES), atol=1e-4)

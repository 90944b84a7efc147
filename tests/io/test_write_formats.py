"""Each format, read back by its usual library."""

import json
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from tests.io.builders import named
from vamp_torch._version import __version__
from vamp_torch.errors import InputError
from vamp_torch.io.outputs import is_finished, read_reconstruction, stored_settings
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import open_writer

SETTINGS = {"solver": "dd-vamp++", "denoiser": 'é\\"\n# Dimensions\n9 9', "noise": None, "long": [0.1] * 3000}
AFFINE = np.eye(4)
AFFINE[:3] = np.c_[Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix() * [4, 0.5, 2], [10, -20, 30]]
OBLIQUE = Layout((2, 2, 3), ("repetition", "contrast", "slice"), (5, 7), (4.0, 0.5, 2.0), AFFINE)
PLAIN = Layout((3,), ("slice",), (9, 8))


def write(path, layout, scale=1.0, batch=2):
    parts = np.random.default_rng(0).normal(size=(2, layout.count, *layout.image_shape))
    image = (scale * (parts[0] + 1j * parts[1])).astype(np.complex64)
    with open_writer(path, layout, SETTINGS) as writer:
        for start in range(0, layout.count, batch):
            writer.write(named(image[start : start + batch]))
    return image.reshape(*layout.stack, *layout.image_shape)


def test_hdf5_keeps_planes_flat_and_names_the_stack(tmp_path):
    image = write(tmp_path / "a.h5", OBLIQUE).reshape(12, 5, 7)
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["image"], image, strict=True)
        np.testing.assert_array_equal(file["reconstruction"], np.abs(image), strict=True)
        assert (file.attrs["format_version"], file.attrs["version"]) == (1, __version__)
        assert (tuple(file.attrs["stack"]), tuple(file.attrs["stack_axes"])) == (
            (2, 2, 3),
            OBLIQUE.stack_axes,
        )
        assert json.loads(file.attrs["settings"]) == SETTINGS


def test_fastmri_scores_the_hdf5_as_it_is(tmp_path):
    from fastmri.evaluate import evaluate

    image = write(tmp_path / "out/a.h5", PLAIN)
    (tmp_path / "truth").mkdir()
    with h5py.File(tmp_path / "truth/a.h5", "w") as file:
        file["reconstruction_rss"] = 2 * np.abs(image)
    folders = {"target_path": tmp_path / "truth", "predictions_path": tmp_path / "out"}
    metrics = evaluate(SimpleNamespace(**folders, acquisition=None, acceleration=None), "reconstruction_rss")
    assert metrics.means()["NMSE"] == pytest.approx(0.25)


@pytest.mark.parametrize("name", ["a.nii", "A.NII.GZ"])
def test_nifti_puts_each_voxel_at_its_place(tmp_path, name):
    image = write(tmp_path / name, OBLIQUE)
    volume = nibabel.load(tmp_path / name)
    np.testing.assert_array_equal(volume.dataobj, np.abs(image).transpose(3, 4, 2, 1, 0), strict=True)
    np.testing.assert_allclose(volume.header.get_zooms()[:3], (0.5, 2, 4), rtol=1e-6)
    assert volume.header.get_xyzt_units()[0] == "mm"
    for affine in (volume.affine, volume.get_qform()):
        np.testing.assert_allclose(affine @ [3, 6, 2, 1], AFFINE @ [2, 3, 6, 1] * [-1, -1, 1, 1], atol=1e-4)


def test_nifti_invents_no_orientation(tmp_path):
    write(tmp_path / "a.nii", replace(PLAIN, spacing=(3.0, 1.0, 2.0)))
    header = nibabel.load(tmp_path / "a.nii").header
    assert (header["sform_code"], header["qform_code"], header.get_zooms()) == (0, 0, (1, 2, 3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [3e-5, 1e9, 0])
def test_dicom_gives_true_values_and_positions(tmp_path, scale):
    truth = np.abs(write(tmp_path / "a.dcm", OBLIQUE, scale)).swapaxes(0, 1).reshape(2, 6, 5, 7)
    files = [pydicom.dcmread(file) for file in sorted((tmp_path / "a.dcm").iterdir())]
    uids = ("StudyInstanceUID", "FrameOfReferenceUID", "SeriesInstanceUID", "SOPInstanceUID")
    assert [len({file[uid].value for file in files}) for uid in uids] == [1, 1, 2, 12]
    assert len({(file.SeriesInstanceUID, file.WindowWidth) for file in files}) == 2
    assert files[6].SeriesDescription == "vamp-torch contrast 2"
    for file in files:
        series, index = truth[file.SeriesNumber - 1], file.InstanceNumber - 1
        assert "RescaleSlope" not in file and file.WindowWidth > 2**15
        values = file.pixel_array * file.RealWorldValueMappingSequence[0].RealWorldValueSlope
        across, down = np.array(file.ImageOrientationPatient, float).reshape(2, 3)
        steps = np.array([down, across]) * np.array(file.PixelSpacing)[:, None]
        places = file.ImagePositionPatient + np.indices(values.shape).transpose(1, 2, 0) @ steps
        voxels = nibabel.affines.apply_affine(np.linalg.inv(AFFINE), places)
        np.testing.assert_allclose(voxels, voxels.round(), atol=1e-4)
        slices, rows, columns = voxels.round().astype(int).transpose(2, 0, 1)
        assert (slices == index % 3).all() and min(rows.min(), columns.min()) == 0
        np.testing.assert_allclose(values, series[index][rows, columns], rtol=0, atol=truth.max() / 130_000)
        assert file.file_meta.MediaStorageSOPInstanceUID == file.SOPInstanceUID
        assert file.SOPClassUID.name == "MR Image Storage" and "PatientID" in file


def test_cfl_has_barts_axes(tmp_path):
    image = write(tmp_path / "a.cfl", OBLIQUE)
    sizes = [int(size) for size in (tmp_path / "a.hdr").read_text().splitlines()[1].split()]
    assert sizes == [5, 7, 1, 1, 1, 2, 1, 1, 1, 1, 2, 1, 1, 3, 1, 1]
    stored = np.fromfile(tmp_path / "a.cfl", "<c8").reshape(sizes, order="F").squeeze()
    np.testing.assert_array_equal(stored, image.transpose(3, 4, 1, 0, 2))


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_bart_reads_our_cfl_and_we_read_barts(tmp_path):
    image = write(tmp_path / "a.cfl", OBLIQUE)
    subprocess.run(["bart", "slice", "5", "1", "10", "0", "a", "b"], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(read_reconstruction(tmp_path / "b.cfl")[0], image[0, 1])
    assert stored_settings(tmp_path / "b.cfl") is None


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_numpy_ignores_the_settings_after_the_data(tmp_path, mmap_mode):
    image = write(tmp_path / "a.npy", OBLIQUE)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy", mmap_mode), image, strict=True)


def test_png_shows_the_planes_in_reading_order_under_one_window(tmp_path):
    truth = np.abs(write(tmp_path / "a.png", PLAIN, 1e-7))
    montage = np.block([[truth[0], truth[1]], [truth[2], 0 * truth[2]]])
    with Image.open(tmp_path / "a.png") as picture:
        np.testing.assert_allclose(np.asarray(picture), 255 * montage / truth.max(), atol=0.51)


def test_png_is_bounded_and_keeps_proportions(tmp_path):
    write(tmp_path / "a.png", Layout((100,), ("slice",), (4, 256), (1.0, 32.0, 0.25)))
    write(tmp_path / "b.png", Layout((1,), ("slice",), (4, 4)), scale=0)
    with Image.open(tmp_path / "a.png") as tall, Image.open(tmp_path / "b.png") as blank:
        assert tall.size == (1024, 2048) and blank.getextrema() == (0, 0)


@given(
    suffix=st.sampled_from([".H5", ".hdf5", ".Nii", ".nii.Gz", ".DCM", ".CFL", ".cfl", ".NPY"]),
    stack=st.lists(st.integers(1, 2), min_size=1, max_size=4),
    shape=st.tuples(st.integers(1, 6), st.integers(3, 6)),
    batch=st.integers(1, 5),
)
def test_outputs_read_back_as_written(tmp_path_factory, suffix, stack, shape, batch):
    path = tmp_path_factory.mktemp("out") / f"tête 1.2{suffix}"
    layout = Layout(tuple(stack), ("set", "repetition", "contrast", "slice")[-len(stack) :], shape)
    truth = write(path, layout, batch=batch).reshape(-1, *shape)
    image, magnitudes = read_reconstruction(path)
    np.testing.assert_allclose(magnitudes, np.abs(truth), atol=1e-4)
    assert image is None if "nii" in suffix.lower() or suffix == ".DCM" else np.array_equal(image, truth)
    assert stored_settings(path) == SETTINGS


def test_a_newer_format_is_refused_and_other_tools_results_are_not(tmp_path):
    path = tmp_path / "a.h5"
    write(path, PLAIN)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="Upgrade"):
        read_reconstruction(path)
    assert not is_finished(path, stored_settings(path))
    with h5py.File(path, "w") as file:
        file["reconstruction"] = np.ones((4, 5))
    image, magnitudes = read_reconstruction(path)
    assert image is None and magnitudes.shape == (1, 4, 5) and stored_settings(path) is None

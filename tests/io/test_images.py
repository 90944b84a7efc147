import gzip
import os
from contextlib import suppress
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image

from tests.io.builders import centred_fft
from vamp_torch.errors import InputError
from vamp_torch.io.readers import find_files
from vamp_torch.jobs.truths import read_images

VALUES = np.arange(4 * 5 * 3 * 2, dtype=np.float32).reshape(4, 5, 3, 2)
HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>13</x><y>10</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>6</x><y>7</y><z>1</z></matrixSize></reconSpace>
<encodingLimits><kspace_encoding_step_1><maximum>7</maximum><center>4</center></kspace_encoding_step_1>
</encodingLimits><trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"""


def read(path):
    return list(read_images([path]))


def save_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def save_one_of_each(folder):
    nibabel.save(nibabel.Nifti1Image(VALUES, np.eye(4)), folder / "a.nii")
    nibabel.save(nibabel.Nifti1Image(VALUES, np.eye(4)), folder / "b.nii.gz")
    Image.fromarray(VALUES.reshape(10, 12).astype(np.uint16) ** 2).save(folder / "c.png")
    np.save(folder / "d.npy", VALUES[..., 0])
    save_hdf5(folder / "e.h5", image=VALUES[..., 0])
    return sorted(folder.iterdir())


def test_a_folder_is_searched_in_order_through_links_and_past_other_files(tmp_path):
    (tmp_path / "set/b é").mkdir(parents=True)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "set/link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "set/loop").symlink_to(tmp_path / "set")
    images = [tmp_path / "set" / name for name in ("a.NII.GZ", "b é/1.2.840.5", "c.PNG", "link/d.h5")]
    for path in (*images, tmp_path / "set/._a.nii"):
        path.write_bytes(bytes(128) + b"DICM")
    (tmp_path / "set/README").write_text("no image")
    assert find_files(tmp_path / "set") == images
    (tmp_path / "empty").mkdir()
    for name in ("empty", "missing", "set/README"):
        with pytest.raises(InputError, match=name):
            find_files(tmp_path / name)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_is_rescaled_and_not_reoriented(tmp_path, kind):
    image = kind(VALUES.astype(np.int16), np.diag([-1, 2, -3, 1]))
    image.header.set_slope_inter(0.5, 3)
    nibabel.save(image, tmp_path / "a.nii.gz")
    volumes = read((tmp_path / "a.nii.gz").rename(tmp_path / "a.Nii.GZ"))
    np.testing.assert_array_equal(volumes, VALUES.transpose(3, 2, 0, 1) / 2 + 3, strict=True)


def test_a_two_dimensional_complex_nifti_is_one_slice(tmp_path):
    plane = VALUES[..., 0, 0] * np.complex64(1 + 2j)
    nibabel.save(nibabel.Nifti1Image(plane, np.eye(4)), tmp_path / "a.nii")
    np.testing.assert_array_equal(read(tmp_path), plane[None, None], strict=True)


def test_png_keeps_sixteen_bits_and_turns_colour_grey(tmp_path):
    deep = np.array([[0, 300, 65535]], np.uint16)
    colour = Image.fromarray(np.random.default_rng(0).integers(0, 256, (3, 4, 4), np.uint8))
    pictures = [Image.fromarray(deep), colour, colour.convert("LA"), colour.convert("RGB").quantize(5)]
    for number, picture in enumerate(pictures):
        picture.save(tmp_path / f"{number}.png")
    first, *others = read(tmp_path)
    np.testing.assert_array_equal(first, deep[None].astype(np.float32), strict=True)
    for volume, picture in zip(others, pictures[1:], strict=True):
        np.testing.assert_allclose(volume[0], np.asarray(picture.convert("L")), atol=0.51)


def test_arrays_keep_their_phase_and_an_image_wins_over_kspace(tmp_path):
    image = (VALUES[..., 0] + 1j * VALUES[..., 1]).astype(np.complex64)
    np.save(tmp_path / "a.npy", np.asfortranarray(image, complex))
    np.save(tmp_path / "b.npy", VALUES)
    np.save(tmp_path / "c.npy", np.stack([image, image]))
    save_hdf5(tmp_path / "d.h5", image=image, kspace=0 * image)
    np.testing.assert_array_equal(read(tmp_path), np.stack([image] * 5), strict=True)


@pytest.mark.parametrize("coils", [(), (3,)])
def test_fastmri_files_give_their_cropped_inverse_transform(tmp_path, coils):
    kspace = np.random.default_rng(0).normal(size=(2, *coils, 13, 10, 2)).view(complex)[..., 0]
    kspace[..., [0, 9]] = 0  # padding
    rows, columns = (np.arange(n) - n // 2 for n in (13, 10))
    left, right = (np.exp(2j * np.pi * np.outer(k, k) / len(k)) / len(k) ** 0.5 for k in (rows, columns))
    truth = (left @ kspace @ right)[..., 3:9, 1:8]
    (volume,) = read(save_hdf5(tmp_path / "a.h5", kspace=kspace, ismrmrd_header=HEADER))
    assert volume.dtype == np.complex64
    np.testing.assert_allclose(
        abs(volume) if coils else volume, np.sqrt((abs(truth) ** 2).sum(1)) if coils else truth, atol=1e-5
    )


@pytest.mark.parametrize("mask", [np.arange(10) != 3, abs(np.arange(10) - 5) < 2])
@pytest.mark.parametrize("stored", [True, False])
def test_undersampled_scans_are_refused(tmp_path, mask, stored):
    datasets = {"kspace": np.ones((1, 12, 10), np.complex64) * mask} | ({"mask": mask} if stored else {})
    with pytest.raises(InputError, match=r"a\.h5.*undersampled"):
        read(save_hdf5(tmp_path / "a.h5", **datasets))


def test_bad_files_are_refused_by_name(tmp_path):
    for path in save_one_of_each(tmp_path):
        path.write_bytes(path.read_bytes()[:-40])
    np.save(tmp_path / "nan.npy", np.full((3, 3), np.nan))
    np.save(tmp_path / "overflow.npy", np.full((3, 3), 1e300))
    np.save(tmp_path / "line.npy", np.ones(5))
    np.save(tmp_path / "pickle.npy", np.full((3, 3), None))
    save_hdf5(tmp_path / "other.h5", weights=np.ones(3))
    save_hdf5(tmp_path / "linked.h5", image=h5py.ExternalLink(tmp_path / "other.h5", "weights"))
    packed = gzip.compress(nibabel.Nifti1Image(np.ones((99, 99)), np.eye(4)).to_bytes(), compresslevel=0)
    (tmp_path / "flipped.nii.gz").write_bytes(packed[:-32] + b"\1" + packed[-31:])
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=path.name):
            read(path)


def test_huge_files_are_refused_from_their_headers(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((8000, 8000, 8000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("image", (200_000, 200_000), "f4", chunks=(10, 10))
    Image.new("1", (9000, 1)).save(tmp_path / "c.png")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="limit"):
            read(path)


def test_damaged_bytes_give_an_image_or_a_refusal(tmp_path):
    random = np.random.default_rng(0)
    for path in save_one_of_each(tmp_path)[:4]:
        whole = np.fromfile(path, np.uint8)
        for _ in range(25):
            damaged = whole.copy()
            damaged[random.integers(min(len(whole), 352), size=3)] = random.integers(256, size=3)
            damaged.tofile(path)
            with suppress(InputError):
                assert all(volume.ndim == 3 and np.isfinite(volume).all() for volume in read(path))


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux's list of open files")
def test_no_file_is_open_while_the_caller_holds_a_volume(tmp_path):
    for _ in read_images(save_one_of_each(tmp_path)):
        assert not any(str(tmp_path) in os.path.realpath(fd) for fd in Path("/proc/self/fd").iterdir())


def save_nifti(path, values):
    nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), np.eye(4)), path)
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("parts", ["radians", "scanner units", "real and imaginary"])
def test_the_parts_of_a_bids_image_are_joined(tmp_path, parts):
    units = np.linspace(-4096, 4095, 60).round().reshape(4, 5, 3)
    image = (1 + VALUES[..., 0]) * np.exp(1j * np.pi * units / 4096)
    files = {
        "radians": {"mag": abs(image), "phase": np.angle(image)},
        "scanner units": {"mag": abs(image), "phase": units},
        "real and imaginary": {"real": image.real, "imag": image.imag},
    }
    for part, values in files[parts].items():
        save_nifti(tmp_path / f"sub-1_part-{part}_T1w.nii.gz", values)
    np.testing.assert_allclose(read(tmp_path), [image.transpose(2, 0, 1)], rtol=1e-5)


@pytest.mark.parametrize("name", ["desc-brain_mask", "dseg", "phasediff", "part-imag_T1w", "part-real_T1w"])
def test_bids_files_without_anatomy_are_read_only_if_named(tmp_path, name):
    save_nifti(tmp_path / "sub-1_desc-masked_T1w.nii", VALUES[..., 0])
    other = save_nifti(tmp_path / f"sub-1_{name}.nii.gz", VALUES[..., 0])
    with pytest.warns(UserWarning, match=f"skipped .*{name}"):
        assert len(read(tmp_path)) == 1
    assert len(read(other)) == 1


@pytest.mark.parametrize("suffix", [".npy", ".dcm"])
def test_error_maps_in_a_folder_are_not_images(cli, head, tmp_path, suffix):
    scan = save_hdf5(tmp_path / "a.h5", kspace=centred_fft(head.numpy()))
    assert cli("recon", scan, "-o", tmp_path / f"out/a{suffix}", "--error-map").status == 0
    with pytest.warns(UserWarning, match="an error map"):
        assert len(read(tmp_path / "out")) == 1
    assert len(read(tmp_path / f"out/a.error{suffix}")) == 1


def test_a_scan_that_seems_misread_gives_its_image_with_a_warning(head, tmp_path):
    scan = save_hdf5(tmp_path / "a.h5", kspace=centred_fft(np.fft.fftshift(head.numpy(), (1, 2))))
    with pytest.warns(UserWarning, match="--corner-origin"):
        assert len(read(scan)) == 1

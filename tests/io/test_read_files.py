"""fastMRI, cfl, MATLAB and NumPy files."""

import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    centred_fft,
    mrd_header,
    random_complex,
    read_all,
    write_cfl,
    write_hdf5,
    write_mat73,
)
from vamp_torch.errors import InputError
from vamp_torch.io.detect import looks_like_scan
from vamp_torch.io.formats.mat5 import mat5_arrays
from vamp_torch.io.readers import open_scan, read_coil_maps


def write(path, kind, **arrays):
    with path.open("wb") as file:
        if kind in ("mat5", "mat5z"):
            scipy.io.savemat(file, arrays, do_compression=kind == "mat5z")
        elif kind in ("npz", "npzz"):
            (np.savez if kind == "npz" else np.savez_compressed)(file, **arrays)
    if kind in ("hdf5", "mat73"):
        (write_hdf5 if kind == "hdf5" else write_mat73)(path, **arrays)
    return path


KINDS = ["hdf5", "mat5", "mat5z", "mat73", "npz", "npzz"]


@pytest.mark.parametrize("kind", KINDS)
def test_content_decides_the_format_and_the_file_is_untouched(tmp_path, kind):
    kspace, mask = random_complex(6, 8, 3, 2), np.arange(8)[None] % 2
    path = write(tmp_path / "tête du sujet.H5", kind, kspace=kspace, mask=mask, image=kspace[..., 0, 0])
    path.chmod(0o444)
    before = path.read_bytes()
    found = open_scan(path, axes="hwcs").read(1, 2)
    assert_array_equal(found.kspace[0], kspace[..., 1].transpose(2, 0, 1) * mask)
    assert path.read_bytes() == before


@pytest.mark.parametrize("coils", [(), (2,)])
def test_fastmri_padding_leaves_the_mask(tmp_path, coils):
    header = mrd_header((16, 24, 1), recon=(8, 8, 1), view=(32, 12, 5), recon_view=(16, 4, 3), lines=(9, 17))
    mask = np.isin(np.arange(24), [0, 3, 10, 11, 12, 20, 21])
    path = write_hdf5(
        tmp_path / "a.h5", kspace=random_complex(2, *coils, 16, 24), mask=mask, ismrmrd_header=header
    )
    scan = open_scan(path)
    assert np.flatnonzero(read_all(scan).mask.all(axis=(0, 1))).tolist() == [3, 10, 11, 12, 20]
    assert not read_all(scan).kspace[..., [0, 21]].any()
    assert (scan.layout.image_shape, scan.layout.spacing) == ((8, 8), (3, 2, 0.5))


@pytest.mark.parametrize(("width", "crop"), [(368, 320), (272, 272)])
def test_fastmri_crop(tmp_path, width, crop):
    header = mrd_header((640, width, 1), recon=(320, 320, 1))
    path = write_hdf5(tmp_path / "a.h5", kspace=np.zeros((1, 640, width), "c8"), ismrmrd_header=header)
    assert open_scan(path).layout.image_shape == (crop, crop)


def test_stored_mask_and_probabilities_are_used_as_stored(tmp_path):
    mask = np.isin(np.arange(44), [0, 10, 21, 31, 42])
    chances = np.random.default_rng(0).random((4, 44), np.float32)
    scan = open_scan(
        write_hdf5(tmp_path / "a.h5", kspace=random_complex(4, 44), mask=mask, probabilities=chances)
    )
    assert_array_equal(read_all(scan).mask[0, 0], mask)
    assert_array_equal(scan.probabilities, chances)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_open_in_another_process(tmp_path, mode):
    path = write_hdf5(tmp_path / "a.h5", kspace=random_complex(4, 6))
    code = f"import h5py, sys; f = h5py.File(sys.argv[1], '{mode}'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", code, path], stdin=-1, stdout=-1) as other:
        other.stdout.readline()
        assert_array_equal(read_all(open_scan(path)).kspace[0, 0], random_complex(4, 6))


@pytest.mark.parametrize("shape", [(24, 32, 1, 4), (1, 24, 32, 4)])
@pytest.mark.parametrize("kind", ["cfl", "mat5", "mat73"])
def test_bart_shaped_arrays(tmp_path, shape, kind):
    kspace = random_complex(*shape)
    path = write_cfl(tmp_path / "a.cfl", kspace) if kind == "cfl" else write(tmp_path / "a", kind, y=kspace)
    assert_array_equal(read_all(open_scan(path)).kspace, kspace.reshape(1, 24, 32, 4).transpose(0, 3, 1, 2))


def test_cfl_by_any_of_its_names(tmp_path):
    write_cfl(tmp_path / "a.b.cfl", random_complex(4, 6)).rename(tmp_path / "a.b.CFL")
    assert {open_scan(tmp_path / name).grid for name in ("a.b.CFL", "a.b.hdr", "a.b")} == {(4, 6)}
    (tmp_path / "a.b.hdr").unlink()
    with pytest.raises(InputError, match=r"\.hdr half"):
        open_scan(tmp_path / "a.b.CFL")


def test_cfl_keeps_echoes_apart_and_averages_by_count(tmp_path):
    kspace = random_complex(4, 6, 2, 3)
    repeats = np.stack([kspace, 3 * kspace], -1)
    repeats[0, ..., 1], repeats[0, ..., 0] = 0, 2 * kspace[0]
    scan = open_scan(write_cfl(tmp_path / "a.cfl", repeats.reshape(4, 6, 1, 1, 1, 2, *[1] * 7, 3, 2)))
    assert (scan.layout.stack, scan.layout.stack_axes) == ((2, 3), ("contrast", "slice"))
    assert_allclose(scan.read(2, 5).kspace[:, 0], 2 * kspace.reshape(4, 6, 6).transpose(2, 0, 1)[2:5], 1e-6)


def test_3d_cfl(tmp_path):
    image = random_complex(5, 6, 4, 2)
    scan = open_scan(write_cfl(tmp_path / "a.cfl", centred_fft(image, (0, 1, 2))))
    assert_allclose(scan.read(1, 4).kspace, centred_fft(image.transpose(0, 3, 1, 2))[1:4], atol=1e-5)


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_files_that_bart_wrote(tmp_path):
    for command in ("phantom -x 32 -k -s 4 k", "ecalib -m 2 -r 16 k maps", "upat -Y 32 -Z 1 -y 2 -c 4 mask"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    scan = open_scan(tmp_path / "k", mask=tmp_path / "mask")
    assert read_coil_maps(tmp_path / "maps", scan).shape == (1, 2, 4, 32, 32)
    assert_array_equal(read_all(scan).mask[0, 0], np.fromfile(tmp_path / "mask.cfl", "c8") != 0)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<c8", ">c16"])
def test_a_bare_3d_array_needs_its_axes_named(tmp_path, order, dtype):
    kspace = random_complex(3, 4, 6)
    np.save(tmp_path / "a.npy", kspace.astype(dtype, order=order))
    with pytest.raises(InputError, match="--axes"):
        open_scan(tmp_path / "a.npy")
    assert_array_equal(read_all(open_scan(tmp_path / "a.npy", axes="chw")).kspace[0], kspace)


@pytest.mark.parametrize("kind", ["mat5", "mat73", "npz"])
def test_several_candidates_are_listed(tmp_path, kind):
    path = write(tmp_path / "a", kind, one=random_complex(4, 6), two=random_complex(5, 7), te=np.ones((1, 3)))
    with pytest.raises(InputError, match=r"'one', 'two'.*--variable"):
        open_scan(path)
    assert open_scan(path, variable="two").grid == (5, 7)


@pytest.mark.parametrize("kind", ["mat5", "mat5z"])
def test_kspace_inside_a_matlab_struct(tmp_path, kind):
    kspace, mask = random_complex(4, 6), np.arange(4)[:, None] > 0
    path = write(
        tmp_path / "a.mat",
        kind,
        raw={"name": "knee", "y": kspace, "cell": np.array([1, "a"], object), "mask": mask},
    )
    assert_array_equal(read_all(open_scan(path, variable="raw.y")).kspace[0, 0], kspace * mask)


def test_files_that_matlab_wrote_agree_with_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    stems = ("complex", "3dmatrix", "matrix", "multi", "minus")
    paths = [path for stem in stems for path in folder.glob(f"test{stem}_[67]*.mat")]
    if not paths:
        pytest.skip("SciPy was installed without its test data")
    for path in paths:
        expected = {name: value for name, value in scipy.io.loadmat(path).items() if name[:2] != "__"}
        found = mat5_arrays(path)
        assert found.keys() == expected.keys()
        for name, array in found.items():
            assert_array_equal(array.load((slice(None),) * len(array.shape)), expected[name])


@pytest.mark.parametrize("kind", KINDS)
def test_mask_and_map_files(tmp_path, kind):
    path = write_hdf5(tmp_path / "a.h5", kspace=random_complex(2, 3, 4, 6), mask=np.ones(5))
    mask, maps = np.arange(24).reshape(4, 6) % 5 > 0, random_complex(2, 3, 4, 6)
    extras = write(tmp_path / "extras", kind, mask=mask.astype(float), maps=maps)
    scan = open_scan(path, mask=extras)
    assert_array_equal(read_all(scan).mask, [mask, mask])
    assert_array_equal(read_coil_maps(extras, scan), maps[:, None])
    with pytest.raises(InputError, match=r"--maps .*do not fit"):
        read_coil_maps(write(tmp_path / "small", kind, maps=maps[..., :5]), scan)


@pytest.mark.parametrize("kind", ["hdf5", "mat5", "mat73", "npz"])
def test_one_slice_is_read_without_the_rest(tmp_path, kind):
    path = write(tmp_path / "a", kind, kspace=np.ones((512, 16, 128), "c8"))
    tracemalloc.start()
    open_scan(path, axes="shw").read(5, 6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_what_a_folder_run_tries(tmp_path):
    write_cfl(tmp_path / "a.cfl", random_complex(4, 6))
    write_hdf5(tmp_path / "no suffix", kspace=random_complex(4, 6))
    for name in ("broken.H5", ".hidden.h5", "README.txt"):
        (tmp_path / name).write_text("text")
    (tmp_path / "folder.h5").mkdir()
    tried = {path.name for path in tmp_path.iterdir() if looks_like_scan(path)}
    assert tried == {"a.cfl", "no suffix", "broken.H5"}


def test_a_soft_link_inside_the_file_is_followed(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", raw=random_complex(4, 6), kspace=h5py.SoftLink("/raw"))
    assert read_all(open_scan(path)).kspace.any()

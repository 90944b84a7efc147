"""The layouts of the public data sets, and 3-D radial scans, which are refused as what they are."""

import re

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    acquisition,
    centred_fft,
    mrd_header,
    random_complex,
    read_all,
    twix_block,
    write_hdf5,
    write_mat73,
    write_twix,
)
from tests.io.phantoms import coil_images, sampled, spokes
from vamp_torch.errors import InputError
from vamp_torch.io.readers import open_scan, open_source

IMAGES = np.stack([coil_images((40, 32), 4, size) for size in (0.9, 0.6)])
KSPACE = (centred_fft(IMAGES) + 1e-3 * random_complex(*IMAGES.shape)).astype(np.complex64)
INTERLEAVED = (np.arange(32) + np.arange(3)[:, None, None, None, None]) % 2 == 0


@pytest.mark.parametrize("axes", [None, "shwc"])
@pytest.mark.parametrize("is_in_corner", [False, True])
@pytest.mark.parametrize("is_in_halves", [False, True])
def test_paired_channels(tmp_path, axes, is_in_corner, is_in_halves):
    signs = (-1) ** np.indices((40, 32)).sum(0) if is_in_corner else 1
    kspace = (KSPACE * signs).transpose(0, 2, 3, 1)
    parts = np.stack([kspace.real, kspace.imag], -2 if is_in_halves else -1).reshape(2, 40, 32, 8)
    scan = open_scan(write_hdf5(tmp_path / "a.h5", kspace=parts), axes=axes)
    assert_allclose(read_all(scan).kspace, KSPACE, atol=1e-5)
    assert (scan.array_axes, scan.warnings) == ((), ())


@pytest.mark.parametrize("frames", [2, 3, 4])  # as many as the slices, and as the coils
def test_a_mask_for_each_frame(tmp_path, frames):
    kspace = np.stack([KSPACE] * frames).transpose(3, 4, 2, 1, 0)
    mask = np.broadcast_to((np.arange(32)[:, None] + np.arange(frames)) % 3 == 0, (40, 32, frames))
    scipy.io.savemat(tmp_path / "mask.mat", {"mask": mask * 1.0})
    scan = open_scan(write_mat73(tmp_path / "a.mat", kspace_full=kspace), mask=tmp_path / "mask.mat")
    assert scan.layout.stack == (frames, 2)
    assert_array_equal(read_all(scan).mask, mask.transpose(2, 0, 1).repeat(2, 0))


@pytest.mark.parametrize("order", ["tschw", "hwcst", "cthws", "shcwt", "stchw"])
def test_the_first_hint_names_the_axes(tmp_path, order):
    kspace = np.stack([KSPACE, 1.1 * KSPACE, 1.2 * KSPACE]).transpose(["tschw".index(each) for each in order])
    np.save(tmp_path / "a.npy", kspace)
    with pytest.raises(InputError) as refusal:
        open_scan(tmp_path / "a.npy")
    assert re.findall(r"--axes (\w+)", str(refusal.value))[0] == order


@pytest.mark.parametrize("phases", [(0, 0, 0), (0, 0.4, 0.8), (0, 2.8, np.pi)])
def test_interleaved_averages_beside_a_reference_of_another_contrast(tmp_path, phases):
    turns = np.exp(1j * np.outer(phases, [1, -0.5]))[..., None, None, None]
    reference = centred_fft(IMAGES * np.exp(2j * np.linspace(-1, 1, 32) ** 2))[..., 8:24]
    path = write_hdf5(tmp_path / "a.h5", kspace=KSPACE * turns * INTERLEAVED, calibration_data=reference)
    found = read_all(scan := open_scan(path))
    assert np.linalg.norm(found.kspace - KSPACE) < 0.02 * np.linalg.norm(KSPACE)
    assert_allclose(found.calibration[..., 8:24], reference, atol=1e-5)
    assert (scan.array_axes, scan.warnings) == ((), ())


def test_an_axis_of_averages_never_cancels(tmp_path):
    np.save(path := tmp_path / "a.npy", np.stack([KSPACE, -KSPACE, 1j * KSPACE], 2))
    assert_allclose(read_all(open_scan(path, axes="scahw")).kspace, KSPACE, atol=1e-4)
    np.save(path, np.stack([KSPACE, np.roll(KSPACE, 2, 3)]))
    scan = open_scan(path, axes="aschw")
    assert scan.layout.stack == (2, 2)
    assert "own image" in scan.warnings[0]


@pytest.mark.parametrize(
    ("lines", "view", "crop"), [(45, 360, (32, 22)), (37, 206, (32, 32)), (27, 152, (27, 27))]
)
def test_fastmri_crops_by_the_view_where_its_matrix_is_interpolated(tmp_path, lines, view, crop):
    header = mrd_header((64, lines, 1), recon=(32, 32, 1), view=(360, view, 3), recon_view=(180, 180, 3))
    path = write_hdf5(tmp_path / "a.h5", kspace=random_complex(1, 64, lines), ismrmrd_header=header)
    assert open_scan(path).layout.image_shape == crop


def test_fastmris_diffusion_scans_are_refused_as_epi(tmp_path):
    described = b"<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>"
    header = mrd_header((40, 32, 1)).replace(b"</encoding>", described + b"</encoding>")
    with pytest.raises(InputError, match="EPI scan"):
        open_scan(write_hdf5(tmp_path / "a.h5", kspace=KSPACE, ismrmrd_header=header))


def kooshball(count, radii):
    """Points over half a sphere, and the samples of two blobs in two coils."""
    heights, angles = (np.arange(count) + 0.5) / count, 2.4 * np.arange(count)
    flat = (1 - heights**2) ** 0.5
    points = np.stack([flat * np.cos(angles), flat * np.sin(angles), heights], -1)[:, None] * radii[:, None]
    blobs = np.exp(
        -(radii**2) / [[[4]], [[30]]] - 0.3j * np.moveaxis(points @ [[1, 0], [0, 1], [1, -1]], -1, 0)
    )
    return points, np.tensordot([[1, 0.3], [0.4j, 1]], blobs, 1) + 1e-3 * random_complex(*blobs.shape)


@pytest.mark.parametrize("radii", [np.arange(-16, 16, 0.5), np.arange(0, 16, 0.25)], ids=["whole", "half"])
def test_3d_radial_is_refused_as_that(tmp_path, radii):
    points, kspace = kooshball(200, radii)
    with pytest.raises(InputError, match="truly 3-D"):
        open_scan(write_hdf5(tmp_path / "a.h5", kspace=kspace, trajectory=points))
    records = [acquisition(kspace[:, n], n // 2, partition=n % 2, points=points[n]) for n in range(200)]
    with pytest.raises(InputError, match="truly 3-D"):
        open_source((mrd_header((32, 32, 32), trajectory="radial"), records))
    assert "3-D radial" in open_scan(write_hdf5(tmp_path / "b.h5", kspace=kspace), axes="chw").warnings[0]


def test_only_a_stack_of_stars_is_asked_for_its_trajectory(tmp_path):
    def refusal(kspace, partitions):
        settings = {"sKSpace.ucTrajectory": 2, "sKSpace.ucDimension": 4, "sKSpace.lPartitions": 8}
        blocks = [twix_block(kspace[:, n], Lin=n // partitions, Par=n % partitions) for n in range(40)]
        with pytest.raises(InputError) as raised:
            open_scan(write_twix(tmp_path / "a.dat", settings, blocks))
        return str(raised.value)

    kspace = kooshball(40, np.arange(-16, 16, 0.5))[1]
    assert "3-D" in refusal(kspace, 1)
    assert "3-D" in refusal(kspace, 8)
    assert "--trajectory" in refusal(kspace * np.exp(-np.abs(np.arange(40) % 8 - 4))[:, None], 8)


def test_weights_that_differ_between_spokes_are_no_third_coordinate(tmp_path):
    points = spokes(12, 32)
    weights = np.linalg.norm(points, axis=-1, keepdims=True) * np.linspace(1, 2, 12)[:, None, None]
    kspace = sampled(coil_images((32, 32)), points)
    scan = open_scan(write_hdf5(tmp_path / "a.h5", kspace=kspace, trajectory=np.dstack([points, weights])))
    assert_allclose(read_all(scan).trajectory[0], points, atol=1e-5)


def test_a_third_coordinate_that_climbs_through_the_scan_is_not_dropped(tmp_path):
    points = np.dstack([spokes(12, 32), np.linspace(0, 8, 12 * 64).reshape(12, 64)])
    with pytest.raises(InputError, match="truly 3-D"):
        open_scan(write_hdf5(tmp_path / "a.h5", kspace=random_complex(2, 12, 64), trajectory=points))


def test_a_philips_export_is_sent_to_a_reader_that_opens_it(tmp_path):
    for name in ("raw_001.list", "raw_001.data"):
        (tmp_path / name).write_text("# header")
    with pytest.raises(InputError, match="philips-data-reader"):
        open_scan(tmp_path / name)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    acquisition,
    acquisitions,
    centred_fft,
    mrd_header,
    random_complex,
    read_all,
    write_mrd,
)
from vamp_torch.errors import InputError
from vamp_torch.io.readers import open_scan

KSPACE = random_complex(2, 8, 16)
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


@pytest.fixture
def scan_of(tmp_path):
    def build(records, matrix=(16, 8, 1), **header):
        return open_scan(write_mrd(tmp_path / "scan.h5", mrd_header(matrix, **header), records))

    return build


@pytest.mark.parametrize("mode", ["embedded", None])
def test_lines_land_by_counter_and_other_records_stay_out(scan_of, mode):
    lines = acquisitions(KSPACE, [6, 0, 2]) + acquisitions(KSPACE, [5, 3], flags=[20])
    lines += acquisitions(KSPACE, [4])
    others = [acquisition(random_complex(2, 40), flags=[19])]
    others += [acquisition(KSPACE[:, 0], 1, flags=[flag]) for flag in (23, 24, 26, 27, 28, 29, 30, 31)]
    found = read_all(scan_of(others + lines, mode=mode))
    sampled, reference = (np.isin(np.arange(8), rows)[:, None] for rows in ([0, 2, 3, 4, 5, 6], [3, 4, 5]))
    assert_array_equal(found.mask[0], np.broadcast_to(sampled, (8, 16)))
    assert_array_equal(found.kspace[0], KSPACE * sampled)
    assert_array_equal(found.calibration[0], KSPACE * reference)


@pytest.mark.parametrize("mode", ["separate", None])
def test_a_separate_reference_stays_out_of_the_image_and_serves_every_repetition(scan_of, mode):
    reference = random_complex(2, 8, 8, seed=1)
    records = acquisitions(reference, [3, 4, 5], flags=[20])
    for repetition in range(2):
        records += acquisitions(KSPACE, [0, 2, 4, 6], repetition=repetition)
    found = read_all(scan_of(records, mode=mode))
    assert_array_equal(found.kspace[1], KSPACE * (np.arange(8) % 2 == 0)[:, None])
    assert_array_equal(found.calibration[1], np.pad(reference[:, 3:6], ((0, 0), (3, 2), (4, 4))))


def test_partial_fourier_and_asymmetric_echo(scan_of):
    padded = np.pad(KSPACE[:, 2:, 4:], ((0, 0), (0, 0), (1, 2)), constant_values=99)
    scan = scan_of(acquisitions(padded, center_sample=5, discard_pre=1, discard_post=2), lines=(2, 5))
    expected = np.zeros((8, 16), bool)
    expected[2:, 4:] = True
    assert_array_equal(read_all(scan).mask[0], expected)
    assert_array_equal(read_all(scan).kspace[0], KSPACE * expected)
    assert "partial Fourier" in scan.notes[0]


@pytest.mark.parametrize(("skipped", "centre"), [(0, 8), (0, 7), (4, 4), (4, 7)])
def test_a_reversed_echo_with_its_centre_counted_either_way(scan_of, skipped, centre):
    kspace = KSPACE.copy()
    kspace[:, 4, 8], kspace[..., :skipped] = 50, 0
    records = acquisitions(kspace[..., skipped:], center_sample=8 - skipped)
    records += acquisitions(kspace[..., skipped:][..., ::-1], center_sample=centre, contrast=1, flags=[22])
    assert_array_equal(read_all(scan_of(records)).kspace, [kspace, kspace])


def test_averages_are_divided_by_each_lines_own_count(scan_of):
    records = acquisitions(KSPACE, range(4)) + acquisitions(KSPACE, range(4, 8), segment=1)
    found = read_all(scan_of(records + acquisitions(3 * KSPACE, [4], average=1)))
    assert_allclose(found.kspace[0], KSPACE * np.where(np.arange(8) == 4, 2, 1)[:, None], 1e-6)


@pytest.mark.parametrize("counter", ["contrast", "phase", "repetition", "set"])
def test_images_stay_apart_and_slices_go_by_position(scan_of, counter):
    heights = [5.0, -1.0, 2.0]
    records = [
        record
        for index in range(2)
        for number, height in enumerate(heights)
        for record in acquisitions(
            KSPACE + height + 10 * index, slice=number, position=(10, 20, height), **{counter: index}, **AXIAL
        )
    ]
    scan = scan_of(records, recon=(32, 32, 1), view=(32, 24, 2), recon_view=(16, 24, 2))
    layout = scan.layout
    assert (layout.stack, layout.stack_axes, layout.image_shape) == ((2, 3), (counter, "slice"), (8, 8))
    assert_allclose((read_all(scan).kspace - KSPACE)[:, 0, 0, 0], [-1, 2, 5, 9, 12, 15], atol=1e-5)
    assert layout.spacing == (3, 3, 2)
    assert_allclose(layout.affine @ [1, 4, 4, 1], [10, 20, 2, 1])
    assert_allclose(layout.affine @ [2, 5, 3, 1], [8, 23, 5, 1])


def test_noise_covariance_is_that_of_a_data_sample(scan_of):
    noise = np.array([[2, 0], [1j, 1]]) @ random_complex(2, 64)
    records = [acquisition(noise, flags=[19], sample_time_us=5), *acquisitions(KSPACE, sample_time_us=10)]
    expected = noise @ noise.conj().T / 64 / (10 / 5 * 0.8)
    assert_allclose(scan_of(records, bandwidth=0.8).noise_covariance, expected, 1e-5)


def test_the_noise_covariance_is_that_of_the_averaged_samples(scan_of):
    noise = 3 * random_complex(5, 2, 32, 64)
    records = acquisitions(noise[0], flags=[19])
    for average in range(4):
        records += acquisitions(noise[1 + average], average=average)
    scan = scan_of(records, (64, 32, 1))
    assert_allclose(scan.noise_covariance.diagonal().real, read_all(scan).kspace.var((0, 2, 3)), 0.1)


def test_3d_scan_as_planes_without_readout_oversampling(scan_of):
    image = random_complex(2, 6, 4, 10)
    kspace, mask = centred_fft(image, (1, 2, 3)), np.arange(24).reshape(6, 4) % 5 > 0
    records = [
        acquisition(kspace[:, y, z], y, partition=z, position=(1, 2, 3), **AXIAL)
        for y, z in np.argwhere(mask)
    ]
    scan = scan_of(records, (10, 6, 4), recon=(5, 6, 4), view=(20, 18, 16), recon_view=(10, 18, 16))
    found = read_all(scan)
    assert_allclose(found.kspace, centred_fft(image.transpose(3, 0, 1, 2))[3:8] * mask, atol=1e-5)
    assert_array_equal(found.mask[0], mask)
    assert_allclose(scan.layout.affine @ [3, 4, 3, 1], [3, 5, 7, 1])


def test_a_mask_file_undersamples_the_scan(tmp_path):
    rows = np.arange(8) % 2
    np.save(tmp_path / "mask.npy", rows)
    path = write_mrd(tmp_path / "a.mrd", mrd_header((16, 8, 1)), acquisitions(KSPACE))
    assert_array_equal(
        read_all(open_scan(path, mask=tmp_path / "mask.npy")).kspace[0], KSPACE * rows[:, None]
    )


def test_one_of_several_groups(tmp_path):
    for group, factor in (("one", 1), ("two", 2)):
        path = write_mrd(tmp_path / "a.mrd", mrd_header((16, 8, 1)), acquisitions(KSPACE * factor), group)
    with pytest.raises(InputError, match="--variable"):
        open_scan(path)
    assert_array_equal(read_all(open_scan(path, variable="two")).kspace[0], 2 * KSPACE)


@pytest.mark.parametrize(
    ("records", "header", "message"),
    [
        (acquisitions(KSPACE), {"trajectory": "radial"}, "not Cartesian"),
        (acquisitions(KSPACE), {"matrix": (60000, 60000, 1)}, "Too large"),
        (acquisitions(KSPACE, flags=[19]), {}, "noise"),
        (acquisitions(KSPACE * np.nan), {}, "NaN"),
        ([*acquisitions(KSPACE), acquisition(KSPACE[:, 0], 500)], {}, "outside the matrix"),
        ([*acquisitions(KSPACE), acquisition(KSPACE[:1, 0])], {}, "coils"),
    ],
)
def test_refusals(scan_of, records, header, message):
    with pytest.raises(InputError, match=message):
        read_all(scan_of(records, **header))

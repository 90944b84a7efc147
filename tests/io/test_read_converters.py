"""The habits of other vendors' converters, repeats that are no averages, and references of another view."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    acquisition,
    acquisitions,
    centred_fft,
    centred_ifft,
    mrd_header,
    random_complex,
    read_all,
    twix_block,
    write_twix,
)
from tests.io.phantoms import coil_images, sampled, spokes
from tests.io.streams import AXIAL
from vamp_torch.errors import InputError
from vamp_torch.io.arrays.reference import with_reference
from vamp_torch.io.readers import open_scan, open_source

GE = "GE MEDICAL SYSTEMS"
IMAGES = coil_images((32, 32), 3)
RAMP = np.linspace(-1, 1, 32)
PROFILE = np.exp(-(np.linspace(-1.4, 1.2, 8) ** 4))[:, None, None, None]


def measured(images, seed=0, axes=(-2, -1)):
    return centred_fft(images, axes) + 1e-3 * random_complex(*images.shape, seed=seed)


KSPACE = measured(IMAGES)


def opened(records, matrix=(32, 32, 1), **header):
    return open_source((mrd_header(matrix, **header), records))


def error_of(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def parameters(**values):
    each = "<userParameterLong><name>{}</name><value>{}</value></userParameterLong>".format
    return f"<userParameters>{''.join(each(*item) for item in values.items())}</userParameters>"


@pytest.mark.parametrize("counter", ["partition", "slice"])
@pytest.mark.parametrize(("chop_y", "chop_z"), [(0, 1), (1, 0), (1, 1)])
def test_a_chopped_volume_with_its_partitions_in_either_counter(counter, chop_y, chop_z):
    kspace = measured(PROFILE * IMAGES, axes=(0, 2, 3))
    records = [
        acquisition(kspace[z, :, y] * (-1) ** (y * (1 - chop_y) + z * (1 - chop_z)), y, **{counter: z})
        for z, y in np.ndindex(8, 32)
    ]
    view = (64, 64, 3 if counter == "slice" else 24)
    scan = opened(records, (32, 32, 8), view=view, vendor=GE, extra=parameters(ChopY=chop_y, ChopZ=chop_z))
    assert_allclose(read_all(scan).kspace, centred_ifft(kspace, (3,)).transpose(3, 1, 2, 0), atol=1e-4)
    assert (scan.layout.spacing, scan.warnings) == ((2, 2, 3), ())


def slices_of(kspace):
    return [record for index, each in enumerate(kspace) for record in acquisitions(each, slice=index)]


def test_slices_are_partitions_only_if_the_header_and_the_samples_agree():
    kspace = measured(PROFILE * IMAGES)
    assert_allclose(read_all(opened(slices_of(kspace), (32, 32, 8), vendor=GE)).kspace, kspace, atol=1e-5)
    assert "partitions" in opened(slices_of(centred_fft(kspace, (0,)))).warnings[0]


@pytest.mark.parametrize(("in_lines", "in_echoes"), [(0, 0), (1, 1), (0, 1)])
def test_calibration_echoes_leave_the_grid_and_correct_the_phases_that_they_share(in_lines, in_echoes):
    def echo(number, has_error):
        return centred_fft(IMAGES * np.exp(0.4j * has_error * number * (1 + RAMP * (-1) ** number)))

    records = [acquisition(echo(y % 4, in_lines)[:, y], y, segment=y % 4) for y in range(32)]
    records += [acquisition(0.9**n * echo(n, in_echoes)[:, 16], 32 + n, segment=n) for n in range(4)]
    assert error_of(read_all(opened(records, vendor=GE)).kspace[0], centred_fft(IMAGES)) < 1e-4


@pytest.mark.parametrize("kept", [np.s_[10:], np.s_[:22], np.s_[6:], np.s_[4:28]])
def test_a_partial_echo_that_names_its_middle_sample(kept):
    scan = opened(acquisitions(KSPACE[..., kept]), vendor="Philips")
    expected = np.zeros_like(KSPACE)
    expected[..., kept] = KSPACE[..., kept]
    if kept == np.s_[6:]:  # three samples off, as an object's own phase may be
        expected = np.roll(expected, -3, 2)
    assert_allclose(read_all(scan).kspace[0], expected, atol=1e-5)


def test_a_partial_echo_whose_header_counts_only_its_samples():
    scan = opened(acquisitions(KSPACE[..., 11:]), (21, 32, 1), vendor="Philips")
    assert_allclose(read_all(scan).kspace[0, ..., -21:], KSPACE[..., 11:], atol=1e-5)
    assert read_all(scan).mask[0, 0].sum() == 21 < scan.grid[1]


@pytest.mark.parametrize("is_labelled", [True, False])
@pytest.mark.parametrize("phases", [(0, np.pi), (0, 2.1, -2.1), (0, 0.3)])
def test_averages_do_not_cancel(is_labelled, phases):
    repeats = [measured(IMAGES, seed) for seed in range(len(phases))]
    records = [
        acquisition(repeats[n][:, y] * np.exp(1j * phase), y, average=n * is_labelled)
        for y in range(32)
        for n, phase in enumerate(phases)
    ]
    scan = opened(records)
    assert error_of(read_all(scan).kspace, np.mean(repeats, 0)) < 1e-3
    assert not scan.warnings


def test_interleaved_averages_are_matched_through_the_reference_lines():
    records = acquisitions(centred_fft(IMAGES * np.exp(1j * RAMP**2)), range(8, 24), flags=[20])
    for n in range(2):
        records += acquisitions(KSPACE * np.exp(2j * n), range(n, 32, 2), average=n)
    assert error_of(read_all(opened(records, mode="separate")).kspace, KSPACE) < 0.02


def test_averages_of_twix_and_of_spokes_do_not_cancel(tmp_path):
    blocks = [
        twix_block((-1) ** n * KSPACE[:, y], Lin=y, Ave=n, centre_line=16) for n, y in np.ndindex(2, 32)
    ]
    assert error_of(read_all(open_scan(write_twix(tmp_path / "a.dat", {}, blocks))).kspace, KSPACE) < 1e-5
    points = spokes(9, 32)
    shots = sampled(IMAGES, points)
    records = [
        acquisition((-1) ** n * shots[:, y], y, average=n, points=points[y]) for n, y in np.ndindex(2, 9)
    ]
    found = read_all(opened(records, trajectory="radial")).kspace[0]
    assert error_of(found[:, 9:], found[:, :9]) < 1e-5


@pytest.mark.parametrize("is_labelled", [True, False])
def test_repeats_that_no_constant_phase_reconciles_stay_apart(is_labelled):
    repeats = [KSPACE, measured(IMAGES * np.exp(3j * RAMP), 1)]
    scan = opened([each for n in range(2) for each in acquisitions(repeats[n], average=n * is_labelled)])
    assert_allclose(read_all(scan).kspace, repeats, atol=1e-5)
    assert "own image" in scan.warnings[0]


@pytest.mark.parametrize("is_bipolar", [False, True])
def test_echoes_without_a_counter(is_bipolar):
    echoes = [KSPACE, measured(0.9 * IMAGES, 1)]
    records = [
        acquisition(echoes[n][:, y, ::-1], y, flags=[22])
        if n and is_bipolar
        else acquisition(echoes[n][:, y], y)
        for y, n in np.ndindex(32, 2)
    ]
    scan = opened(records, extra="<sequenceParameters><TE>3</TE><TE>8</TE></sequenceParameters>")
    assert (scan.layout.stack_axes, scan.warnings) == (("contrast", "slice"), ())
    assert_allclose(read_all(scan).kspace, echoes, atol=1e-5)


def test_repeats_elsewhere_are_slices_unless_the_slice_follows_motion():
    def scan_at(height):
        places = [(n, y, (0, 0, height(n, y))) for n, y in np.ndindex(2, 32)]
        records = [
            acquisition((1 + n) * KSPACE[:, y], y, average=n, position=at, **AXIAL) for n, y, at in places
        ]
        return read_all(opened(records, view=(64, 64, 5))).kspace

    assert_allclose(scan_at(lambda n, y: -5 * n), [2 * KSPACE, KSPACE], atol=1e-5)
    assert_allclose(scan_at(lambda n, y: 0.2 * n), [1.5 * KSPACE], atol=1e-5)
    assert_allclose(scan_at(lambda n, y: n + y // 4), [1.5 * KSPACE], atol=1e-5)


WIDE = np.pad(IMAGES, ((0, 0), (4, 4), (8, 8)))
SWAPPED = {"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0), "slice_dir": (0, 0, 1)}
VIEWS = {
    "larger": (WIDE, AXIAL),
    "shifted": (np.roll(WIDE, (2, -3), (1, 2)), AXIAL | {"position": (6, -4, 0)}),
    "turned": (np.roll(WIDE[..., ::-1], 1, 2).swapaxes(1, 2), SWAPPED),
}


def reference_of(images, **fields):
    rows, columns = images.shape[1:]
    lines = centred_fft(images)[:, rows // 2 - 12 : rows // 2 + 12]
    return acquisitions(lines, **fields), {"matrix": (columns, 24, 1), "view": (2 * columns, 2 * rows, 5)}


def assert_is_central_kspace(lines):
    found, truth = (each[:, 11:22, 11:22] for each in (lines, centred_fft(IMAGES)))
    assert error_of(found / np.linalg.norm(found), truth / np.linalg.norm(truth)) < 0.01


@pytest.mark.parametrize("name", VIEWS)
def test_a_reference_of_another_view_is_resampled(name):
    records, header = reference_of(VIEWS[name][0], **VIEWS[name][1])
    scan = opened(acquisitions(KSPACE, range(0, 32, 2), **AXIAL), view=(64, 64, 5))
    scan = with_reference(scan, lambda axes: opened(records, **header), None)
    assert_is_central_kspace(read_all(scan).calibration[0])


@pytest.mark.parametrize(
    ("images", "fields", "cause"),
    [
        (IMAGES[..., 4:28], AXIAL, "field of view, 64 x 48 mm"),
        (IMAGES, AXIAL | {"position": (0, 0, 9)}, "lies 9 mm"),
        (IMAGES, {"read_dir": (1, 0, 0), "phase_dir": (0, 0, 1), "slice_dir": (0, -1, 0)}, "orientation"),
    ],
)
def test_a_reference_of_other_anatomy_is_refused(images, fields, cause):
    records, header = reference_of(images, **fields)
    scan = opened(acquisitions(KSPACE, **AXIAL), view=(64, 64, 5))
    with pytest.raises(InputError, match=cause):
        with_reference(scan, lambda axes: opened(records, **header), None)


@pytest.mark.parametrize("name", ["larger", "turned"])
def test_a_files_own_reference_of_another_view_is_resampled(name):
    records, other = reference_of(VIEWS[name][0], flags=[20], encoding_space_ref=1, **VIEWS[name][1])
    second = mrd_header(**other).partition(b"<encoding>")[2].partition(b"</encoding>")[0]
    records += acquisitions(KSPACE, range(0, 32, 2), **AXIAL)
    found = read_all(opened(records, view=(64, 64, 5), extra=f"<encoding>{second.decode()}</encoding>"))
    assert_is_central_kspace(found.calibration[0])
    assert_array_equal(found.mask[0, :, 0], np.arange(32) % 2 == 0)

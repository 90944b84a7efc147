"""Where, when and how bright: scans of a known object, measured in DICOM, NIfTI, MRD and after dcm2niix."""

import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from tests.io.builders import (
    acquisition,
    centred_fft,
    mrd_header,
    random_complex,
    twix_block,
    write_cfl,
    write_mrd,
    write_twix,
)
from tests.io.streams import header_with, images_in, places_of, write_stream
from vamp_torch.io.outputs import is_finished, read_reconstruction, stored_record, stored_settings
from vamp_torch.io.readers import open_scan
from vamp_torch.jobs.truths import read_images

needs_dcm2niix = pytest.mark.skipif(not shutil.which("dcm2niix"), reason="dcm2niix is not installed")
needs_dciodvfy = pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")

VOXEL = np.array([3.0, 4.0, 5.0])  # along the readout, lines and partitions
OBLIQUE = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix()
CENTRE = np.array([20.0, -30.0, 40.0])
FRAME = "1.2.826.0.1.3680043.10.5"
EXTRA = (
    f"<measurementInformation><frameOfReferenceUID>{FRAME}</frameOfReferenceUID></measurementInformation>"
    "<sequenceParameters><TR>50</TR><TE>5</TE><TE>20</TE><TI>30</TI></sequenceParameters>"
)
NOON, MIDNIGHT = 12 * 3600 * 400, 24 * 3600 * 400  # in ticks of 2.5 ms


def body(places):
    """The object's value at LPS millimetres. A shift of 0.1 mm shows."""
    return 400 + places @ [1.0, -1.5, 2.0]


def image(height=0.0, directions=OBLIQUE, *, gain=1.0, partitions=1, clock=0, trigger=0, **counters):
    """The records of a slice or slab. `clock` is that of its first line, and `trigger` of its central one."""
    sizes, centre = np.array([8, 6, partitions]), CENTRE + height * directions[2]
    offsets = (np.moveaxis(np.indices(sizes), 0, -1) - sizes // 2) * VOXEL
    kspace = centred_fft(gain * body(centre + offsets @ directions), (0, 1, 2))
    place = dict(zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, directions), strict=True))
    return [
        acquisition(
            kspace[None, :, line, partition],
            line,
            partition=partition,
            position=tuple(centre),
            acquisition_time_stamp=clock and (clock + line) % MIDNIGHT,
            physiology_time_stamp=(trigger and trigger + line - 3, 0, 0),
            **place,
            **counters,
        )
        for line, partition in np.ndindex(6, partitions)
    ]


def slabs(*heights):
    return [
        image(height, gain=1 / (1 + echo), partitions=4, slice=index, contrast=echo)
        for index, height in enumerate(heights)
        for echo in range(2)
    ]


SCANS = {
    "echoes of a bolus": lambda: [
        image(
            7 * index,
            gain=(1 + frame) / (1 + echo),
            clock=NOON + 600 * frame + 100 * index,
            slice=index,
            contrast=echo,
            repetition=frame,
        )
        for frame, echo, index in np.ndindex(3, 2, 2)
    ],
    "cine": lambda: [
        image(
            7 * index,
            gain=1 + phase,
            clock=NOON + 4000 * index + 20 * phase,
            trigger=4 + 16 * phase,
            slice=index,
            phase=phase,
        )
        for index, phase in np.ndindex(2, 3)
    ],
    "long axes": lambda: [
        image(0, np.roll(OBLIQUE, index, 0), gain=1 + phase, trigger=4 + 16 * phase, slice=index, phase=phase)
        for index, phase in np.ndindex(2, 3)
    ],
    "localiser": lambda: [image(9, np.roll(OBLIQUE, index, 0), slice=index) for index in range(3)],
    "uneven": lambda: [image(height, slice=index) for index, height in enumerate((30, 0, 7))],
    "moving": lambda: [image(4 * frame, np.roll(OBLIQUE, frame, 0), repetition=frame) for frame in range(2)],
    "abutting slabs": lambda: slabs(20, 0),
    "overlapping slabs": lambda: slabs(0, 15),
}


@pytest.fixture
def recon(cli, tmp_path):
    def run(images, suffix, *flags, vendor=None):
        images = SCANS[images]() if isinstance(images, str) else images
        matrix = (8, 6, len(images[0]) // 6)
        header = mrd_header(matrix, view=(matrix * VOXEL).tolist(), extra=EXTRA, vendor=vendor)
        scan, output = tmp_path / "scan.mrd", tmp_path / f"out.{suffix}"
        scan.unlink(missing_ok=True)
        write_mrd(scan, header, [record for records in images for record in records])
        assert cli("recon", scan, "-o", output, "--solver", "zero-filled", *flags).status == 0
        return output

    return run


def files_of(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def places_in(file):
    across, down = np.reshape(file.ImageOrientationPatient, (2, 3))
    steps = np.array([down, across]) * np.array(file.PixelSpacing)[:, None]
    return file.ImagePositionPatient + np.moveaxis(np.indices(file.pixel_array.shape), 0, -1) @ steps


def gain_in_dicom(file):
    """The file's values over the object's, which are the same throughout only if it lies in its place."""
    gains = (
        file.pixel_array * file.RealWorldValueMappingSequence[0].RealWorldValueSlope / body(places_in(file))
    )
    assert_allclose(gains, gains.mean(), rtol=2e-4)
    return gains.mean()


def gains_in_nifti(path):
    """Likewise, for each volume."""
    volume = nibabel.load(path)
    indices = np.moveaxis(np.indices(volume.shape[:3]), 0, -1)
    truth = body(nibabel.affines.apply_affine(volume.affine, indices) * [-1, -1, 1])
    gains = volume.get_fdata().reshape(truth.size, -1) / truth.reshape(-1, 1)
    assert_allclose(gains / gains.mean(0), 1, rtol=2e-4)
    return gains.mean(0)


@pytest.mark.parametrize(
    ("scan", "gains", "spacing"),
    [
        ("localiser", [1] * 3, None),
        ("uneven", [1] * 3, None),
        ("moving", [1] * 2, 5),
        ("overlapping slabs", [1] * 8 + [0.5] * 8, 5),
    ],
)
def test_each_dicom_slice_lies_where_it_was_measured(recon, scan, gains, spacing):
    files = files_of(recon(scan, "dcm", "--patient-details"))
    assert_allclose([gain_in_dicom(file) for file in files], gains, rtol=1e-4)
    assert {(file.FrameOfReferenceUID, file.get("ImageComments")) for file in files} == {(FRAME, None)}
    assert files[0].get("SpacingBetweenSlices") == pytest.approx(spacing)


def test_a_slices_thickness_is_that_of_the_reconstructed_space(tmp_path):
    header = mrd_header((8, 6, 1), view=(24, 24, 7.5), recon_view=(24, 24, 5))
    layout = open_scan(write_mrd(tmp_path / "a.mrd", header, image())).layout
    assert (layout.acquisition.thickness, layout.spacing[0]) == (5, 5)


def test_a_placeholder_is_never_in_the_scanners_frame(recon):
    files = files_of(recon([image(), image(0, np.zeros((3, 3)), slice=1)], "dcm", "--patient-details"))
    assert all(file.FrameOfReferenceUID != FRAME and "placeholder" in file.ImageComments for file in files)


def test_a_cine_is_one_series_with_its_trigger_times(recon):
    files = files_of(recon("cine", "dcm"))
    assert len({file.SeriesInstanceUID for file in files}) == 1
    assert [file.InstanceNumber for file in files] == [1, 2, 3, 4, 5, 6]
    assert [file.TemporalPositionIdentifier for file in files] == [1, 1, 2, 2, 3, 3]
    assert [file.TriggerTime for file in files] == [10, 10, 50, 50, 90, 90]
    assert_allclose([gain_in_dicom(file) for file in files], [1, 1, 2, 2, 3, 3], rtol=1e-4)
    file = files[0]
    assert (file.NumberOfTemporalPositions, file.CardiacNumberOfImages, file.TemporalResolution) == (3, 3, 40)


@pytest.mark.parametrize(
    ("flags", "times"),
    [([], ["000000.000000", "000001.500000"]), (["--patient-details"], ["235959.995000", "000001.495000"])],
)
def test_frames_are_timed_across_midnight_and_by_the_clock_only_on_request(recon, flags, times):
    frames = [image(clock=MIDNIGHT - 2 + 600 * frame, trigger=9, repetition=frame) for frame in range(2)]
    files = files_of(recon(frames, "dcm", *flags))
    assert [file.AcquisitionTime for file in files] == times
    assert files[0].TemporalResolution == 1500 and "TriggerTime" not in files[0]


def test_a_frame_that_was_never_measured_has_no_time(recon):
    files = files_of(recon(SCANS["cine"]()[:-1], "dcm"))
    assert [file.TriggerTime for file in files] == [10, 10, 50, 50, 90, None]
    assert (files[-1].AcquisitionTime, files[-1].TemporalResolution) == ("", 40)
    assert files[-1].ImagePositionPatient == files[1].ImagePositionPatient


@pytest.mark.parametrize(("vendor", "clock"), [("Philips", NOON), (None, 0)])
def test_no_time_is_invented(recon, vendor, clock):
    frames = [image(clock=clock and clock + 20 * frame, phase=frame) for frame in range(2)]
    file = files_of(recon(frames, "dcm", vendor=vendor))[1]
    assert file.TemporalPositionIdentifier == 2
    assert not any(keyword in file for keyword in ("AcquisitionTime", "TriggerTime", "TemporalResolution"))
    header = nibabel.load(recon(frames, "nii", vendor=vendor)).header
    assert (header.get_zooms()[3], header.get_xyzt_units()) == (1, ("mm", "unknown"))


@pytest.mark.parametrize(
    ("scan", "steps", "unit"), [("cine", [0.04], "sec"), ("echoes of a bolus", [1, 1.5], "unknown")]
)
def test_nifti_has_its_time_step(recon, scan, steps, unit):
    output = recon(scan, "nii")
    header = nibabel.load(output).header
    assert_allclose(header.get_zooms()[3:], steps)
    assert header.get_xyzt_units() == ("mm", unit) and stored_record(output)["format_version"] == 1


@pytest.mark.parametrize("vb", [False, True])
def test_twix_gives_its_times(tmp_path, vb):
    lines = random_complex(1, 8, 16)
    blocks = [
        twix_block(lines[:, line], vb=vb, stamps=(NOON + 20 * phase + line, 16 * phase), Lin=line, Phs=phase)
        for phase, line in np.ndindex(2, 8)
    ]
    layout = open_scan(write_twix(tmp_path / "a.dat", {}, blocks, vb=vb)).layout
    assert layout.clock_times.tolist() == [43_200_000, 43_200_050]
    assert layout.trigger_times.tolist() == [0, 40]


def test_barts_second_time_axis_is_the_cardiac_phase(tmp_path):
    scan = write_cfl(tmp_path / "a.cfl", centred_fft(np.ones((8, 8, *[1] * 8, 3, 2)), (0, 1)))
    assert set(open_scan(scan).layout.stack_axes) == {"time", "phase", "slice"}


def test_nifti_joins_slabs_that_abut_and_places_no_others(recon):
    output = recon("abutting slabs", "nii.gz")
    assert nibabel.load(output).shape == (6, 8, 8, 2)
    assert_allclose(gains_in_nifti(output), [1, 0.5], rtol=1e-4)
    assert is_finished(output, stored_settings(output)) and stored_record(output)["format_version"] == 2
    planes = read_reconstruction(recon("abutting slabs", "npy"))[1]
    assert_allclose(read_reconstruction(output)[1], planes)
    assert nibabel.load(recon("overlapping slabs", "nii.gz")).header["sform_code"] == 0


def test_stacks_of_stars_keep_their_places_and_times(cli, tmp_path):
    spokes = np.exp(1j * np.pi * np.arange(12) / 12)[:, None] * np.arange(-4, 4)
    records = [
        acquisition(
            np.exp(-(np.abs(points[None]) ** 2)) * (partition == 1),
            line,
            partition=partition,
            points=np.c_[points.real, points.imag],
            position=(0, 0, 10 * slab),
            read_dir=(1, 0, 0),
            phase_dir=(0, 1, 0),
            slice_dir=(0, 0, 1),
            physiology_time_stamp=(16 * phase + line, 0, 0),
            slice=slab,
            phase=phase,
        )
        for phase, slab, partition in np.ndindex(2, 2, 2)
        for line, points in enumerate(spokes)
    ]
    scan = write_mrd(tmp_path / "a.mrd", mrd_header((8, 8, 2), view=(8, 8, 10), trajectory="radial"), records)
    for name in ("out.dcm", "out.nii"):
        assert cli("recon", scan, "-o", tmp_path / name, "--solver", "zero-filled").status == 0
    found = {(file.ImagePositionPatient[2], file.TriggerTime) for file in files_of(tmp_path / "out.dcm")}
    assert found == {(height, time) for height in (-5, 0, 5, 10) for time in (13.75, 53.75)}
    volume = nibabel.load(tmp_path / "out.nii")
    assert (volume.shape, volume.affine[2].tolist()) == ((8, 8, 4, 2), [0, 0, 5, -5])
    assert volume.header.get_zooms()[3] == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("scan", "gain"),
    [
        ("echoes of a bolus", lambda each: (1 + each.repetition) / (1 + each.contrast)),
        ("long axes", lambda each: 1 + each.phase),
        ("uneven", lambda each: 1),
        ("moving", lambda each: 1),
        ("overlapping slabs", lambda each: 1 / (1 + each.contrast)),
    ],
)
def test_each_mrd_image_has_its_place_and_its_counters(recon, scan, gain):
    output = recon(scan, "mrd")
    for image in images_in(output):
        assert_allclose(image.data[0], gain(image) * body(places_of(image)), rtol=1e-4)
    assert_allclose(read_reconstruction(output)[1], read_reconstruction(recon(scan, "npy"))[1])


def test_mrd_images_keep_the_scanners_slice_numbers_and_times(recon):
    assert [each.slice for each in images_in(recon("uneven", "mrd"))] == [1, 2, 0]
    for each in images_in(recon("cine", "mrd", "--patient-details")):
        assert each.acquisition_time_stamp == NOON + 4000 * each.slice + 20 * each.phase
        assert each.physiology_time_stamp[0] == 4 + 16 * each.phase
    assert [float(each.meta["EchoTime"]) for each in images_in(recon("abutting slabs", "mrd"))] == [
        5,
        5,
        20,
        20,
    ]


@pytest.mark.parametrize(("vendor", "start"), [(None, MIDNIGHT - 2), ("Philips", NOON)])
def test_mrd_images_hold_no_time_of_day_or_measurement_number(recon, tmp_path, cli, vendor, start):
    frames = [
        image(7 * n, clock=start + 600 * n, trigger=(NOON, 12)[n], measurement_uid=349, slice=n)
        for n in range(2)
    ]
    stream = write_stream(tmp_path / "cut.mrd", header_with(vendor=vendor), *frames, close=False)
    cli("recon", stream, "-o", tmp_path / "slicewise.mrd", "--solver", "zero-filled")
    for output in (recon(frames, "mrd", vendor=vendor), tmp_path / "slicewise.mrd"):
        found = [
            (each.measurement_uid, each.acquisition_time_stamp, each.physiology_time_stamp[0])
            for each in images_in(output)
        ]
        assert found == [(0, 0, 0), (0, 600, 9)]


@pytest.mark.parametrize("scan", ["uneven", "overlapping slabs"])
def test_mrd_images_of_siemens_keep_the_readouts_directions(recon, scan):
    output, dicom = (recon(scan, suffix, vendor="SIEMENS") for suffix in ("mrd", "dcm"))
    true_values = {}  # by place, as DICOM has them
    for file in files_of(dicom):
        values = file.pixel_array * file.RealWorldValueMappingSequence[0].RealWorldValueSlope
        true_values.setdefault(int(file.get("EchoNumbers", 1)) - 1, []).append(
            np.c_[places_in(file).reshape(-1, 3), values.ravel()]
        )
    for each in images_in(output):
        assert_allclose([each.read_dir, each.phase_dir, each.slice_dir], OBLIQUE, atol=1e-6)
        found, known = (
            np.c_[places_of(each).reshape(-1, 3), each.data.ravel()],
            np.concatenate(true_values[each.contrast]),
        )
        assert np.abs(found[:, None] - known).max(-1).min(-1).max() < 0.02
    assert_allclose(
        read_reconstruction(output)[1], read_reconstruction(recon(scan, "npy", vendor="SIEMENS"))[1]
    )


@pytest.mark.parametrize("scan", ["long axes", "moving", "overlapping slabs"])
def test_dicom_reads_back_in_the_scans_order(recon, scan):
    found, truth = (read_reconstruction(recon(scan, suffix, "--phase"))[0] for suffix in ("dcm", "npy"))
    assert_allclose(found, truth, rtol=2e-4)


def test_training_gets_a_volume_for_each_frame_of_our_dicom(recon):
    assert [volume.shape for volume in read_images([recon("cine", "dcm")])] == [(2, 8, 6)] * 3


@needs_dcm2niix
@pytest.mark.parametrize(
    ("scan", "gains"),
    [
        ("echoes of a bolus", [[1, 2, 3], [0.5, 1, 1.5]]),
        ("cine", [[1, 2, 3]]),
        ("long axes", [[1, 2, 3]] * 2),
        ("localiser", [[1]] * 3),
        ("overlapping slabs", [[1], [1], [0.5], [0.5]]),
    ],
)
def test_dcm2niix_finds_the_object_its_decay_and_its_frames(recon, tmp_path, scan, gains):
    subprocess.run(["dcm2niix", "-f", "%s", "-o", tmp_path, recon(scan, "dcm")], check=True)
    found = np.array([gains_in_nifti(path) for path in sorted(tmp_path.glob("*.nii"))])
    assert_allclose(found / found[0, 0], gains, rtol=1e-4)


@needs_dciodvfy
@pytest.mark.parametrize("scan", ["echoes of a bolus", "cine", "localiser", "overlapping slabs"])
def test_dciodvfy_finds_no_error(recon, scan):
    paths = sorted(recon(scan, "dcm", "--patient-details").iterdir())
    checked = subprocess.run(["dciodvfy", paths[-1]], capture_output=True, text=True)
    assert "MRImage" in checked.stderr and "Error" not in checked.stderr
    together = subprocess.run(["dcentvfy", *paths], capture_output=True, text=True)
    assert "Error" not in together.stderr

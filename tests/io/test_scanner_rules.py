"""What twix and MRD share: geometry, refusals, and headers that the samples contradict."""

import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

from tests.io.builders import (
    acquisition,
    acquisitions,
    centred_fft,
    mrd_header,
    read_all,
    twix_block,
    write_mrd,
    write_twix,
)
from vamp_torch.errors import InputError
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.io.readers import open_scan
from vamp_torch.operators import NonCartesian
from vamp_torch.simulation.scans import square_at_resolution
from vamp_torch.simulation.trajectories import radial

HEAD = square_at_resolution(head_slice(), 64).roll((3, 9), (1, 2))
KSPACE = centred_fft(HEAD.numpy()).astype(np.complex64)
VIEW = {
    f"sSliceArray.asSlice[0].{name}": size
    for name, size in (("dReadoutFOV", 192), ("dPhaseFOV", 192), ("dThickness", 5))
}
PLACEHOLDER = VIEW | {"sKSpace.lBaseResolution": 16, "sKSpace.lPhaseEncodingLines": 16}
PULSEQ = {"tSequenceFileName": "%CustomerSeq%\\pulseq", "flReadoutOSFactor": 1}
# What Siemens' converter makes of the builder's quaternion.
DIRECTIONS = {"phase_dir": (1, 0, 0), "read_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def pulseq_scan(folder, lines, counters=None, settings=PLACEHOLDER):
    counters = range(lines.shape[1]) if counters is None else counters
    blocks = [twix_block(lines[:, index], Lin=counter) for index, counter in enumerate(counters)]
    return open_scan(write_twix(folder / "a.dat", settings, blocks, **PULSEQ))


def siemens_mrd(folder, records, matrix=(64, 64, 1), **header):
    return write_mrd(folder / "a.mrd", mrd_header(matrix, vendor="SIEMENS", **header), records)


def test_one_scan_as_twix_and_as_mrd_lies_in_one_place(tmp_path):
    settings = VIEW | {"sKSpace.lBaseResolution": 32, "sKSpace.lPhaseEncodingLines": 64}
    places = [(index, line, 7.0 * index) for index in range(2) for line in range(64)]
    blocks = [
        twix_block(KSPACE[:, line] + z, Lin=line, centre_line=32, Sli=index, height=z)
        for index, line, z in places
    ]
    records = [
        acquisition(
            KSPACE[:, line] + z,
            line,
            flags=[29] * (line == 32),
            slice=index,
            position=(0, 0, z),
            **DIRECTIONS,
        )
        for index, line, z in places
    ]
    twix = open_scan(write_twix(tmp_path / "a.dat", settings, blocks))
    mrd = open_scan(
        siemens_mrd(tmp_path, records, recon=(32, 64, 1), view=(384, 192, 5), recon_view=(192, 192, 5))
    )
    assert_array_equal(read_all(mrd).kspace, read_all(twix).kspace)
    assert_allclose(mrd.layout.affine, twix.layout.affine)
    assert_allclose(mrd.layout.affine @ [1, 33, 17, 1], [-3, -6, 7, 1])


@pytest.mark.parametrize("counters", [None, [0] * 64])
@pytest.mark.parametrize("declared", [16, 64, 128])
def test_a_pulseq_scan_goes_by_its_samples(tmp_path, counters, declared):
    settings = VIEW | {"sKSpace.lBaseResolution": declared, "sKSpace.lPhaseEncodingLines": declared}
    scan = pulseq_scan(tmp_path, KSPACE, counters, settings)
    assert_array_equal(read_all(scan).kspace[0], KSPACE)
    assert (scan.layout.image_shape, scan.layout.spacing) == ((64, 64), (5, 3, 3))


def test_unlabelled_partial_fourier_is_centred_on_its_echo(tmp_path):
    assert_array_equal(
        read_all(pulseq_scan(tmp_path, KSPACE[:, :44])).kspace[0], KSPACE * (np.arange(64) < 44)[:, None]
    )


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (np.stack([KSPACE, 0.6 * KSPACE, 0.3 * KSPACE], 2).reshape(1, -1, 64), "interleave 3"),
        (np.concatenate([KSPACE, KSPACE], 1), "not the lines of one image"),
        (np.concatenate([KSPACE[:, ::2], KSPACE[:, 1::2]], 1), "not the lines of one image"),
        (np.where(np.arange(64)[:, None] % 2, KSPACE[..., ::-1], KSPACE), "EPI"),
        (NonCartesian(radial((64, 64), 40), (64, 64))(HEAD + 0j).numpy(), "--trajectory"),
    ],
)
def test_unlabelled_readouts_that_form_no_image_are_refused_with_the_cause(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        pulseq_scan(tmp_path, lines)


def test_a_wrong_centre_in_the_header_gives_way_to_the_echo(tmp_path):
    lines = [line for line in range(16, 64) if line % 2 == 0 or 24 <= line < 40]
    records = [
        acquisition(KSPACE[:, line], line - 16, flags=[21 - line % 2] * (24 <= line < 40)) for line in lines
    ]
    scan = open_scan(
        write_mrd(tmp_path / "a.mrd", mrd_header((64, 64, 1), mode="embedded", lines=(32, 47)), records)
    )
    assert_array_equal(read_all(scan).kspace[0], KSPACE * np.isin(np.arange(64), lines)[:, None])


@pytest.mark.parametrize("user", [(0,) * 8, (0, 0, 0, 0, 0, 16, 0, 0)])
def test_a_separate_reference_that_counts_from_zero(tmp_path, user):
    records = acquisitions(KSPACE[:, 16:48], flags=[20], user=user) + acquisitions(KSPACE, range(0, 64, 2))
    found = read_all(open_scan(siemens_mrd(tmp_path, records, mode="separate")))
    assert_array_equal(found.calibration[0], KSPACE * (np.abs(np.arange(64) - 31.5) < 16)[:, None])


@pytest.mark.parametrize(
    ("records", "encoding", "cause"),
    [
        (
            acquisitions(KSPACE, range(0, 64, 2)) + acquisitions(KSPACE, range(1, 64, 2), flags=[22]),
            "",
            "EPI",
        ),
        (
            acquisitions(KSPACE),
            "<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>",
            "EPI",
        ),
        (
            acquisitions(KSPACE),
            "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>",
            "multi-slice",
        ),
    ],
)
def test_mrd_refuses_what_twix_does(tmp_path, records, encoding, cause):
    header = mrd_header((64, 64, 1)).replace(b"</encoding>", encoding.encode() + b"</encoding>")
    with pytest.raises(InputError, match=cause):
        open_scan(write_mrd(tmp_path / "a.mrd", header, records))


def test_half_the_phase_resolution_is_padding(cli, tmp_path):
    cli("recon", siemens_mrd(tmp_path, acquisitions(KSPACE, range(16, 48))), "-o", tmp_path / "out.npy")
    assert_allclose(
        centred_fft(np.load(tmp_path / "out.npy")),
        KSPACE * (np.abs(np.arange(64) - 31.5) < 16)[:, None],
        atol=1e-4,
    )


@pytest.fixture
def described(tmp_path):
    extra = (
        "<subjectInformation><patientName>Ünal\\X^Y</patientName><patientBirthdate>1970-01-02</patientBirthdate>"
        "<patientGender>unknown</patientGender></subjectInformation>"
        "<measurementInformation><patientPosition>HFS</patientPosition></measurementInformation>"
        "<sequenceParameters><TR>50</TR><TE>5</TE><TE>20</TE></sequenceParameters>"
    )
    records = [
        record
        for echo, index in np.ndindex(2, 2)
        for record in acquisitions(
            3e-5 * KSPACE, contrast=echo, slice=index, position=(0, 0, 10 * index), **DIRECTIONS
        )
    ]
    return siemens_mrd(tmp_path, records, view=(192, 192, 5), extra=extra)


@pytest.mark.parametrize("flags", [[], ["--patient-details"]])
def test_dicom_carries_what_the_header_knows_and_the_patient_only_on_request(cli, described, tmp_path, flags):
    assert cli("recon", described, "-o", tmp_path / "out.dcm", *flags).err == ""
    files = [pydicom.dcmread(path) for path in sorted((tmp_path / "out.dcm").iterdir())]
    assert [file.EchoTime for file in files] == [5, 5, 20, 20]
    file = files[0]
    assert (file.RepetitionTime, file.PatientPosition, file.SliceThickness, file.SpacingBetweenSlices) == (
        50,
        "HFS",
        5,
        10,
    )
    assert (file.PatientName, file.PatientBirthDate, file.PatientSex) == (
        ("Ünal X^Y", "19700102", "") if flags else ("", "", "")
    )
    shown = pydicom.pixels.apply_voi_lut(pydicom.pixels.apply_modality_lut(file.pixel_array, file), file)
    assert len(np.unique(shown // 256)) > 200


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
def test_dicom_passes_the_validator(cli, described, tmp_path):
    cli("recon", described, "-o", tmp_path / "out.dcm", "--patient-details")
    checked = subprocess.run(
        ["dciodvfy", min((tmp_path / "out.dcm").iterdir())], capture_output=True, text=True
    )
    assert "MRImage" in checked.stderr and "Error" not in checked.stderr


def to_patient(file):
    """From (row, column, 1) to millimetres."""
    across, down = np.reshape(np.array(file.ImageOrientationPatient, float), (2, 3))
    return np.stack(
        [
            down * file.PixelSpacing[0],
            across * file.PixelSpacing[1],
            np.array(file.ImagePositionPatient, float),
        ],
        1,
    )


def test_our_voxels_lie_where_the_scanners_do(cli, data_folder, tmp_path):
    for name in ("out.dcm", "out.nii"):
        cli("recon", data_folder / "formats" / "pulseq_bottle.dat", "-o", tmp_path / name)
    ours, theirs = (
        pydicom.dcmread(path)
        for path in (min((tmp_path / "out.dcm").iterdir()), data_folder / "formats" / "pulseq_bottle.dcm")
    )
    places = to_patient(theirs) @ np.vstack([np.indices((256, 256)).reshape(2, -1), np.ones(256**2)])
    indices = np.linalg.pinv(to_patient(ours)[:, :2]) @ (places - to_patient(ours)[:, 2:])
    assert_allclose(to_patient(ours) @ np.vstack([indices.round(), np.ones(256**2)]), places, atol=0.01)
    assert (
        np.corrcoef(map_coordinates(ours.pixel_array, indices, float, 0), theirs.pixel_array.ravel())[0, 1]
        > 0.99
    )
    assert_allclose(ours.ImageOrientationPatient, theirs.ImageOrientationPatient, atol=1e-3)
    volume = nibabel.load(tmp_path / "out.nii")
    voxels = nibabel.affines.apply_affine(np.linalg.inv(volume.affine), places.T * [-1, -1, 1]).T
    assert_allclose(voxels, voxels.round(), atol=0.01)
    values = map_coordinates(volume.get_fdata(), voxels.round(), order=0)
    assert np.corrcoef(values, theirs.pixel_array.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("pulseq_placeholder.dat", "output:       256 x 256"),
        ("pulseq_xa.dat", "output:       128 x 128"),
        ("pulseq_unlabelled.dat", "interleave 3 echoes"),
        ("pulseq_epi.dat", "as in EPI"),
        ("corner_origin.mat", "add --corner-origin"),
        ("partial_fourier.mat", "add --partial-fourier"),
        ("complex_image.mat", "looks like a complex image"),
        ("radial_heart.mat", "matrix 256 x 256 (inferred)"),
        ("spiral_chest.mat", "matrix 320 x 320 (inferred)"),
        ("spiral_head.mrd", "15 shots"),
    ],
)
def test_samples(cli, data_folder, name, said):
    result = cli("info", data_folder / "formats" / name)
    assert said in result.out + result.err

"""DICOM as a scanner writes it, and MRD images as a scanner takes them."""

import io

import ismrmrd
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.io.builders import mrd_header, named, random_complex, write_mrd
from tests.io.streams import PLANES, image_of
from vamp_torch.io.formats.dicom.upright import upright
from vamp_torch.io.formats.mrd_images import FORMAT_VERSION, ImageStream
from vamp_torch.io.outputs import read_reconstruction
from vamp_torch.io.record import make_record
from vamp_torch.io.scan import Acquisition, Layout
from vamp_torch.io.writers import Writer

SIDES = {"sagittal": ("F", "P"), "coronal": ("F", "L"), "axial": ("P", "L")}  # at the bottom and the right


@given(plane=st.integers(0, 2), turn=st.floats(0, 360), tilt=st.floats(-12, 12), is_mirrored=st.booleans())
def test_every_plane_is_upright_and_keeps_its_place(plane, turn, tilt, is_mirrored):
    affine = np.eye(4)
    axes = np.roll(Rotation.from_euler("xy", [turn, tilt], degrees=True).as_matrix(), plane, 0)
    affine[:3] = np.c_[axes * [5, 2, -3 if is_mirrored else 3], [10, -20, 30]]
    found, steps, position = upright(affine, (4, 6))
    letters = [("RAF", "LPH")[int(step[abs(step).argmax()] > 0)][abs(step).argmax()] for step in steps]
    assert tuple(letters) == list(SIDES.values())[plane] or abs(turn % 90 - 45) < 2
    rows, columns = map(found.applied, np.indices((4, 6)))
    places = position + np.indices(rows.shape).transpose(1, 2, 0) @ steps
    np.testing.assert_allclose(
        places, np.stack([rows, columns, 1 + 0 * rows], -1) @ affine[:3, 1:].T, atol=1e-9
    )
    assert (found.undone(rows) == np.arange(4)[:, None]).all()


FRAME = "1.3.12.2.1107.5.2.19.45387.1.20190310222831082.0.0.0"


@pytest.fixture
def dicom_of(cli, tmp_path):
    def convert(measurement, *flags, frame=FRAME, protocol="t1", patient="7"):
        extra = (
            f"<subjectInformation><patientID>{patient}</patientID></subjectInformation><measurementInformation>"
            f"<measurementID>{measurement}</measurementID><protocolName>{protocol}</protocolName>"
            f"<frameOfReferenceUID>{frame}</frameOfReferenceUID></measurementInformation>"
        )
        header = mrd_header((8, 6, 1), extra=extra).replace(
            b"<acquisitionSystemInformation/>",
            b"<acquisitionSystemInformation><systemFieldStrength_T>2.89</systemFieldStrength_T></acquisitionSystemInformation>",
        )
        (scan := tmp_path / "scan.mrd").unlink(missing_ok=True)
        write_mrd(scan, header, image_of(PLANES[0]))
        assert cli("recon", scan, "-o", tmp_path / "a.dcm", "--solver", "zero-filled", *flags).status == 0
        return pydicom.dcmread(min((tmp_path / "a.dcm").iterdir()))

    return convert


def test_an_exam_is_one_study_with_its_series_in_order(dicom_of):
    first = dicom_of("45387_11_12_349", "--patient-details", protocol="t1_before")
    second = dicom_of("45387_11_12_350", "--patient-details", protocol="é\\" * 40, frame="1.2.3")
    assert first.StudyInstanceUID == second.StudyInstanceUID and first.SeriesNumber < second.SeriesNumber
    assert (first.ProtocolName, first.SeriesDescription) == ("t1_before", "t1_before vamp-torch")
    assert second.SeriesDescription.endswith(" vamp-torch") and len(second.SeriesDescription.encode()) <= 64
    assert first.MagneticFieldStrength == 2.89


def test_an_anonymous_exam_is_one_study_that_gives_nothing_away(dicom_of):
    first, second = dicom_of("45387_11_12_349"), dicom_of("45387_11_12_350")
    assert (first.StudyInstanceUID, first.FrameOfReferenceUID) == (
        second.StudyInstanceUID,
        second.FrameOfReferenceUID,
    )
    assert first.SeriesNumber == 1 and "20190310" not in str(first) and "45387_" not in str(first)
    others = [
        dicom_of("45387_11_13_349"),
        dicom_of("45387_11_12_349", patient="8"),
        dicom_of("45387_11_12_349", "--patient-details"),
        *(dicom_of("0_0_0_0", frame="") for _ in range(2)),
    ]
    assert len({each.StudyInstanceUID for each in (first, *others)}) == 6


def test_a_receiver_can_round_a_scanners_images(tmp_path):
    gains = 1e-6 * np.array([[0.05, 1], [0.1, 2], [1, 30]])  # of two frames of each slice
    truth = np.abs(random_complex(32, 32)) * np.float32(gains)[..., None, None]
    stream = ImageStream(file := io.BytesIO(), make_record(FORMAT_VERSION, None, {}), has_receiver=True)
    for number, frames in enumerate(truth):
        labels = {"repetition": np.arange(2), "slice": np.full(2, number)}
        layout = Layout(
            (2, 1),
            ("repetition", "slice"),
            (32, 32),
            acquisition=Acquisition(manufacturer="GE"),
            labels=labels,
        )
        Writer(tmp_path, layout, stream.appender(layout)).write(named(frames))
    stream.close()
    _, *images = ismrmrd.ProtocolDeserializer(io.BytesIO(file.getvalue())).deserialize()
    slopes = [float(each.meta["RealWorldValueSlope"]) for each in images]
    assert (
        len(set(slopes[:4])) == len(set(slopes[4:])) == 1 and max(each.data.max() for each in images) <= 4095
    )
    np.testing.assert_array_equal(
        [each.data[0, 0] * slope for each, slope in zip(images, slopes, strict=True)],
        truth.reshape(6, 32, 32),
    )
    for each in images[1::2]:
        assert len(np.unique(each.data.round())) > 256
        assert 0.5 < int(each.meta["WindowWidth"]) / each.data.max() < 1.01
    (tmp_path / "a.mrd").write_bytes(file.getvalue())
    np.testing.assert_array_equal(
        read_reconstruction(tmp_path / "a.mrd")[1], truth.swapaxes(0, 1).reshape(6, 32, 32)
    )

"""MRD images, as the package `ismrmrd` reads them."""

import ismrmrd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vamp_torch
from tests.io.builders import centred_fft, random_complex, write_hdf5, write_mrd
from tests.io.streams import PLANES, header_with, image_of, images_in, messages_in, write_stream

QUICK = ("--solver", "zero-filled")


def test_an_array_gets_counters_and_no_invented_geometry(cli, tmp_path):
    truth = random_complex(2, 3, 6, 8)
    scan, output = write_hdf5(tmp_path / "a.h5", kspace=centred_fft(truth)), tmp_path / "out.mrd"
    assert cli("recon", scan, "-o", output, "--axes", "tshw", "--phase", "--error-map").status == 0
    images = images_in(output)
    assert [(each.image_series_index, each.image_type) for each in images] == [(1, 1), (2, 2), (3, 1)] * 6
    for magnitude, phase in zip(images[::3], images[1::3], strict=True):
        assert_allclose(
            (magnitude.data * np.exp(1j * phase.data))[0, 0], truth[phase.repetition, phase.slice], atol=1e-5
        )
    assert not np.any([images[0].position, images[0].read_dir, images[0].field_of_view])
    assert_allclose(vamp_torch.read(output).error, [each.data[0, 0] for each in images[2::3]])


@pytest.mark.parametrize("flags", [[], ["--patient-details"]])
def test_the_patient_is_named_only_on_request_and_stays_text(cli, tmp_path, flags):
    header, name = header_with(), "</patientName><b>&Zoë"
    header.subjectInformation = ismrmrd.xsd.subjectInformationType(patientName=name)
    scan = write_mrd(tmp_path / "a.mrd", header.toXML("utf-8").encode(), image_of(PLANES[0]))
    assert cli("recon", scan, "-o", tmp_path / "out.mrd", *QUICK, *flags).status == 0
    subject = messages_in(tmp_path / "out.mrd")[0].subjectInformation
    assert (subject and subject.patientName) == (name if flags else None)


def test_other_commands_read_the_images(cli, tmp_path):
    plane, output = random_complex(8, 8), tmp_path / "out.mrd"
    scan = write_stream(tmp_path / "a.mrd", header_with((8, 8, 1)), image_of(plane))
    assert cli("recon", scan, "-o", output, *QUICK, "--phase").status == 0
    assert "vamp-torch reconstruction" in cli("info", output).out and "MRD stream" in cli("info", scan).out
    assert "not k-space" in cli("recon", output, "-o", tmp_path / "again.h5").err
    turned = write_hdf5(tmp_path / "truth.h5", image=plane * 1j)
    *_, nmse, _, _, complex_db = cli("evaluate", output, turned).out.split()
    assert float(nmse) < 1e-9 and float(complex_db) == pytest.approx(3.01)
    assert float(cli("evaluate", turned, output).out.split()[-1]) == pytest.approx(3.01)


def test_only_an_untouched_output_is_replaced(cli, tmp_path):
    scan, output = write_stream(tmp_path / "a.mrd", header_with(), image_of(PLANES[0])), tmp_path / "out.mrd"
    for _ in range(2):
        assert cli("recon", scan, "-o", output, *QUICK).status == 0
    header, image = messages_in(output)
    image.data[0, 0, 0, 0] += 1
    for messages in ([header, image], [header_with(), image_of(PLANES[1])]):
        before = write_stream(output, *messages).read_bytes()
        assert cli("recon", scan, "-o", output, *QUICK).status == 1
        assert output.read_bytes() == before

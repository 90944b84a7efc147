"""Echo and inversion times, from the headers to the outputs."""

import json

import h5py
import numpy as np
import pydicom
import pytest

from tests.io.builders import mrd_header, named, write_twix
from tests.io.streams import images_in
from vamp_torch.errors import ScanWarning
from vamp_torch.io.formats.mrd_header import parse_header
from vamp_torch.io.formats.twix_file import measurements
from vamp_torch.io.formats.twix_protocol import acquisition_of
from vamp_torch.io.scan import Acquisition, Layout
from vamp_torch.io.writers import open_writer


@pytest.mark.parametrize(
    ("vendor", "repetition", "stated", "expected"),
    [
        ("SIEMENS", 2300, (900,), (900,)),
        ("SIEMENS", 5000, (700, 2500), (700, 2500)),
        ("SIEMENS", 4000, (300,), ()),
        ("SIEMENS", 20, (150,), ()),
        ("GE", 8, (300,), (300,)),
        ("GE", 8, (0,), ()),
    ],
)
def test_mrd_inversion_times_count_only_with_an_inversion(vendor, repetition, stated, expected):
    times = "".join(f"<TI>{time}</TI>" for time in stated)
    extra = f"<sequenceParameters><TR>{repetition}</TR>{times}</sequenceParameters>"
    header = parse_header(mrd_header((8, 8, 1), vendor=vendor, extra=extra))
    assert header.acquisition().inversion_times == expected


@pytest.mark.parametrize(("switch", "expected"), [("0x1", (900,)), (2, (900,)), ("0x4", ())])
def test_twix_inversion_times_count_only_with_an_inversion(tmp_path, switch, expected):
    path = write_twix(tmp_path / "a.dat", {"sPrepPulses.ucInversion": switch, "alTI[0]": 900_000}, [])
    (scan,) = measurements(path)
    assert acquisition_of(scan, scan.settings()).inversion_times == expected


def test_twix_echo_times_end_with_the_last_contrast(tmp_path):
    settings = {"lContrasts": 2, "alTE[0]": 3000, "alTE[1]": 7000, "alTE[2]": 40_000}
    (scan,) = measurements(write_twix(tmp_path / "a.dat", settings, []))
    assert acquisition_of(scan, scan.settings()).echo_times == (3, 7)


def write(path, stack, labels=None, **times):
    layout = Layout(
        tuple(stack.values()), tuple(stack), (4, 4), acquisition=Acquisition(**times), labels=labels or {}
    )
    with open_writer(path, layout, {}) as writer:
        writer.write(named(np.ones((layout.count, 4, 4))))
    return path


@pytest.mark.parametrize(
    ("stack", "stated", "echoes", "inversions"),
    [
        ({"set": 2, "contrast": 2}, ((3, 7, 99), (700, 2500)), [3, 7, 3, 7], [700, 700, 2500, 2500]),
        ({"contrast": 3}, ((3,), (100, 400, 900)), [3, 3, 3], [100, 400, 900]),
        ({"contrast": 2}, ((3, 7), (900,)), [3, 7], [900, 900]),
        ({"time": 2}, ((3, 7), (900,)), [3, 7], [900, 900]),
    ],
)
def test_each_image_gets_its_own_times(tmp_path, stack, stated, echoes, inversions):
    paths = {
        suffix: write(
            tmp_path / f"a.{suffix}", stack | {"slice": 1}, echo_times=stated[0], inversion_times=stated[1]
        )
        for suffix in ("dcm", "mrd", "nii.gz", "h5")
    }
    expected = list(zip(echoes, inversions, strict=True))
    assert [
        (each.EchoTime, each.InversionTime) for each in map(pydicom.dcmread, sorted(paths["dcm"].iterdir()))
    ] == expected
    assert [
        (float(each.meta["EchoTime"]), float(each.meta["InversionTime"])) for each in images_in(paths["mrd"])
    ] == expected
    sidecar = json.loads((tmp_path / "a.json").read_text())
    with h5py.File(paths["h5"]) as file:
        for bids, name, times in (
            ("EchoTime", "echo_times", echoes),
            ("InversionTime", "inversion_times", inversions),
        ):
            distinct = list(dict.fromkeys(times))
            assert sidecar[bids] == (
                [time / 1000 for time in times] if len(distinct) > 1 else times[0] / 1000
            )
            assert file.attrs[name].tolist() == distinct


def test_the_scanners_counter_picks_the_echo_time(tmp_path):
    path = write(
        tmp_path / "a.h5", {"contrast": 2, "slice": 1}, {"contrast": np.array([1, 2])}, echo_times=(3, 7, 11)
    )
    with h5py.File(path) as file:
        assert file.attrs["echo_times"].tolist() == [7, 11] and "inversion_times" not in file.attrs


def test_a_sidecar_follows_its_image_until_it_is_edited(tmp_path):
    path, sidecar = tmp_path / "a.nii", tmp_path / "a.json"
    for time in (3, 7):
        write(path, {"slice": 1}, echo_times=(time,))
        fields = json.loads(sidecar.read_text())
        assert fields["EchoTime"] == time / 1000
    assert list(write(path, {"slice": 1}).parent.iterdir()) == [path]
    sidecar.write_text(edited := json.dumps(fields | {"TaskName": "rest"}))
    with pytest.warns(ScanWarning, match="left as it is"):
        write(path, {"slice": 1}, echo_times=(11,))
    write(path, {"slice": 1})
    assert sidecar.read_text() == edited

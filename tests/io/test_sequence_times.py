"""Echo and inversion times, from the headers to the outputs."""

import pytest

from tests.io.builders import mrd_header, write_twix
from vamp_torch.io.formats.mrd_header import parse_header
from vamp_torch.io.formats.twix_file import measurements
from vamp_torch.io.formats.twix_protocol import acquisition_of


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

"""Warnings about the input, and messages in Python's words."""

import numpy as np
import pytest

from tests.engine.test_coils import HEAD, measure, regular
from vamp_torch import InputError, Scan, ScanWarning, read, reconstruct
from vamp_torch.errors import in_keywords

KSPACE, SHIFTED = measure(HEAD).numpy(), np.fft.fftshift(regular(4, 16).numpy())
SIGN = "fully sampled in the corners"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Give --axes chw or --axes hwc.", 'Give `axes="chw"` or `axes="hwc"`.'),
        (
            "Check --axes when in doubt, or --axes with care.",
            "Check `axes` when in doubt, or `axes` with care.",
        ),
        ("--axes 'hhw' is not valid.", '`axes="hhw"` is not valid.'),
        ("Give --trajectory FILE and --trajectory-units.", "Give `trajectory` and `trajectory_units`."),
        (
            "Leave out --real, or use --solver dd-vamp++.",
            'Leave out `real=True`, or use `solver="dd-vamp++"`.',
        ),
        ("--noise-reduction 0.7 would help", "`noise_reduction=0.7` would help"),
        ("scan--mask and --mask.npy and a/--maps stay", "scan--mask and --mask.npy and a/--maps stay"),
    ],
)
def test_flags_become_keywords(message, expected):
    assert in_keywords(message) == expected


def test_python_names_the_keyword_and_the_command_line_the_flag(cli, tmp_path):
    np.save(tmp_path / "scan.npy", np.stack([KSPACE] * 3))
    with pytest.raises(InputError, match='`axes="chw"`') as refusal:
        read(tmp_path / "scan.npy")
    assert "--" not in str(refusal.value).removeprefix(str(tmp_path))
    assert "--axes chw" in cli("recon", tmp_path / "scan.npy", "-o", tmp_path / "out.h5").err


def test_a_warning_stays_with_the_scan_its_result_and_its_output(tmp_path):
    with pytest.warns(ScanWarning, match=SIGN):
        scan = Scan(KSPACE, SHIFTED)
    with pytest.raises(InputError, match=SIGN):
        reconstruct(scan, strict=True)
    reconstruct(scan, solver="zero-filled").save(tmp_path / "out.nii")
    assert read(tmp_path / "out.nii").warnings == scan.warnings
    scan.warnings = ()
    assert reconstruct(scan, solver="zero-filled", strict=True).warnings == ()


def test_strict_fails_on_a_warning_which_a_rerun_info_and_the_report_repeat(cli, tmp_path):
    (tmp_path / "in").mkdir()
    np.savez(tmp_path / "in" / "scan.npz", kspace=KSPACE, mask=SHIFTED)
    command = ("recon", tmp_path / "in", "-o", tmp_path / "out", "--solver", "zero-filled")
    first, again, lenient = cli(*command, "--strict"), cli(*command, "--strict"), cli(*command)
    assert (first.status, again.status, lenient.status) == (1, 1, 0)
    assert "skipped" in again.out and SIGN in first.err and SIGN in again.err
    assert SIGN in cli("info", tmp_path / "out" / "scan.h5").out
    assert SIGN in (tmp_path / "out" / "report.csv").read_text()

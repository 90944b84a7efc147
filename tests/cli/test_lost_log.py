"""The work goes on when what it prints cannot be written."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from tests.io.builders import centred_fft
from vamp_torch.cli import run


def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return os.fdopen(writing, "w")


def full_disk():
    return Path("/dev/full").open("w") if Path("/dev/full").exists() else pytest.skip("there is no /dev/full")


@pytest.mark.parametrize(("log", "status"), [(closed_pipe, 0), (nullcontext, 0), (full_disk, 1)])
@pytest.mark.parametrize("streams", [["stdout"], ["stdout", "stderr"]])
def test_a_lost_log_does_not_stop_a_folder(tmp_path, monkeypatch, capsys, log, status, streams):
    (scans := tmp_path / "scans").mkdir()
    for index in range(3):
        np.save(scans / f"{index}.npy", centred_fft(np.pad(np.ones((8, 8)), 4)))
    with log() as stream, monkeypatch.context() as patch:
        for name in streams:
            patch.setattr(sys, name, stream)
        assert run(["recon", str(scans), "-o", str(tmp_path / "out"), "--solver", "zero-filled"]) == status
    assert len(list((tmp_path / "out").glob("*.h5"))) == 3
    assert ("No space left" in capsys.readouterr().err) == (status == 1 and len(streams) == 1)

"""The benchmarks' entry point. Of the benchmarks themselves, only `gpu_check` is quick enough to run here."""

import importlib
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from vamp_torch.settings.choices import SOLVERS

FOLDER = Path(__file__).parents[1] / "benchmarks"


def benchmarks(*arguments):
    return subprocess.run([sys.executable, FOLDER, *arguments], capture_output=True, text=True)


def test_the_list_names_every_script_that_can_be_run():
    listed = {line.split()[0] for line in benchmarks().stdout.splitlines() if line.startswith("  ")}
    scripts = {path.stem for path in FOLDER.glob("[a-z]*.py") if '== "__main__"' in path.read_text()}
    assert listed == scripts
    assert "no benchmark 'support'" in benchmarks("support").stderr


def test_a_benchmark_gets_its_arguments_and_refuses_a_folder_without_data(tmp_path):
    result = benchmarks("quality", tmp_path)
    assert (result.returncode, f"{tmp_path} has no folder problems/" in result.stderr) == (2, True)


@pytest.fixture
def gpu_check(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr("vamp_torch.cli.allocator.keep_freed_memory", lambda: None)
    return importlib.import_module("gpu_check")


@pytest.mark.filterwarnings("ignore::vamp_torch.ScanWarning")
def test_the_gpu_check_passes_its_rehearsal_without_the_packages_of_formats(gpu_check, monkeypatch, tmp_path):
    for name in ("fastmri", "fastmri.data", "ismrmrd", "nibabel", "pydicom", "pywt", "defusedxml"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(gpu_check.Worker, "call", lambda _, __, function, *arguments: function(*arguments))
    monkeypatch.setattr(sys, "argv", ["gpu_check", "--rehearse", "--report", str(tmp_path / "report.md")])
    with pytest.raises(SystemExit) as stop:
        gpu_check.main()
    report = (tmp_path / "report.md").read_text()
    assert stop.value.code == 0 and "0 FAILED, 4 skipped" in report, report
    assert all(f"| The solver {name} |" in report for name in SOLVERS) and "slices/s" in report


@pytest.mark.parametrize(("cpu", "gpu"), [(1, 1.03), (1, torch.nan), (0, 0)])
def test_a_result_that_differs_or_is_empty_fails_the_gpu_check(gpu_check, cpu, gpu):
    compare = importlib.import_module("gpu_comparisons").compare
    with pytest.raises(AssertionError, match="differs from the CPU"):
        compare(lambda device: {"image": torch.ones(4) * (cpu if device == "cpu" else gpu)}, "cuda")


def test_the_gpu_check_goes_on_after_an_error_a_crash_and_a_hang(gpu_check, monkeypatch, tmp_path):
    (tmp_path / "mishaps.py").write_text(
        "import os, time\n"
        "def checks(*_): return dict(error=lambda: 1 / 0, crash=lambda: os._exit(1), sound=lambda: 'fine')\n"
    )
    (tmp_path / "hangs.py").write_text(
        "import time\ndef checks(*_): return dict(hang=lambda: time.sleep(99))"
    )
    monkeypatch.syspath_prepend(tmp_path)
    worker, bench, deadline = gpu_check.Worker(), ("cpu", True), time.monotonic() + 60
    found = dict(gpu_check.outcomes(worker, ["hangs"], bench, deadline, 0.1))
    found |= gpu_check.outcomes(worker, ["mishaps"], bench, deadline, 30)
    worker.stop()
    assert [each.status for each in found.values()] == ["FAILED", "FAILED", "FAILED", "ok"]
    assert "Stopped" in found["hang"].result and "ZeroDivisionError" in gpu_check.report("", [], found)

"""The wheel and the public names."""

import os
import re
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.denoisers.machine import KERNEL_IS_EXPECTED

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = (
    "vamp_torch",
    *(f"vamp_torch.{name}" for name in ("denoisers", "metrics", "operators", "solvers", "training")),
)


def unpacked_wheel(project, tmp_path):
    wheel = next(WheelBuilder(str(project)).build(directory=str(tmp_path), versions=["standard"]))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    return tmp_path / "site", Path(wheel).name


def test_the_wheel_holds_one_package_with_its_kernel_and_runs_from_anywhere(tmp_path):
    site, name = unpacked_wheel(ROOT, tmp_path)
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"vamp_torch"}
    assert (site / "vamp_torch" / "py.typed").exists()
    assert sum(path.stat().st_size for path in (ROOT / "denoisers").iterdir()) < 15e6
    code = (
        "import torch, vamp_torch as v; unet, *_ = map(v.load_denoiser, ['unet', 'series-unet', 'dncnn']);"
        "print(v.__file__, unet.arithmetic(torch.device('cpu')))"
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert printed.startswith(str(site))
    if KERNEL_IS_EXPECTED:
        assert printed.split()[-1] == "torch.int16" and name.endswith("py3-none-linux_x86_64.whl")


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_working_compiler_the_wheel_is_plain_python(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    site, name = unpacked_wheel(ROOT, tmp_path)
    assert name.endswith("py3-none-any.whl") and not list(site.rglob("*.so"))


def test_the_manual_lists_the_public_names_of_each_module():
    table = (ROOT / "docs" / "python.md").read_text().partition("## Public names")[2]
    rows = re.findall(r"^\| `([\w.]+)` \|(.*)$", table, re.MULTILINE)
    listed = {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}
    assert listed == {module: set(import_module(module).__all__) for module in PUBLIC_MODULES}


def test_the_package_and_its_metrics_load_without_torch():
    code = "import sys, vamp_torch; vamp_torch.metrics.nmse([[1]], [[2]]); print(*sys.modules)"
    assert "torch" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()

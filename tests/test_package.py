"""The wheel and the public names."""

import os
import re
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = (
    "vamp_torch",
    *(f"vamp_torch.{name}" for name in ("denoisers", "metrics", "operators", "solvers", "training")),
)


def test_the_wheel_holds_one_package_and_runs_from_anywhere(tmp_path):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert {path.name for path in (tmp_path / "site").iterdir() if path.suffix != ".dist-info"} == {
        "vamp_torch"
    }
    assert (tmp_path / "site" / "vamp_torch" / "py.typed").exists()
    assert sum(path.stat().st_size for path in (ROOT / "denoisers").iterdir()) < 15e6
    code = (
        "import vamp_torch as v; [*map(v.load_denoiser, ['unet', 'series-unet', 'dncnn'])]; print(v.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert printed.startswith(str(tmp_path / "site"))


def test_the_manual_lists_the_public_names_of_each_module():
    table = (ROOT / "docs" / "python.md").read_text().partition("## Public names")[2]
    rows = re.findall(r"^\| `([\w.]+)` \|(.*)$", table, re.MULTILINE)
    listed = {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}
    assert listed == {module: set(import_module(module).__all__) for module in PUBLIC_MODULES}


def test_the_package_and_its_metrics_load_without_torch():
    code = "import sys, vamp_torch; vamp_torch.metrics.nmse([[1]], [[2]]); print(*sys.modules)"
    assert "torch" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()

"""The wheel and the public names."""

import inspect
import json
import os
import subprocess
import sys
import zipfile
from enum import Enum
from importlib import import_module
from pathlib import Path

import click
from hatchling.builders.wheel import WheelBuilder

from vamp_torch.cli import commands

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = ("denoisers", "metrics", "operators", "solvers", "training")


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


def public_surface():
    """Each public name with its parameters, and each command with its flags."""
    surface = {}
    for module in map(import_module, ["vamp_torch", *(f"vamp_torch.{name}" for name in PUBLIC_MODULES)]):
        for name in module.__all__:
            value = getattr(module, name)
            described = inspect.isfunction(value) or (
                inspect.isclass(value) and not issubclass(value, Exception | Enum)
            )
            surface[f"{module.__name__}.{name}"] = (
                [each for each in inspect.signature(value).parameters if each[0] != "_"] if described else []
            )
    for name, command in commands.commands.items():
        surface[f"vamp-torch {name}"] = [
            flag for p in command.params if isinstance(p, click.Option) for flag in p.opts
        ]
    return surface


def test_the_public_surface_is_the_promised_one():
    """A name may be added to the list, deliberately. None may ever leave it."""
    assert public_surface() == json.loads((ROOT / "tests" / "public_surface.json").read_text())


def test_the_package_and_its_metrics_load_without_torch():
    code = "import sys, vamp_torch; vamp_torch.metrics.nmse([[1]], [[2]]); print(*sys.modules)"
    assert "torch" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()

"""Compiles the int16 kernel into a wheel, or in place for an editable install, if it can."""

import runpy
import subprocess
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = "vamp_torch/denoisers/kernel"


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch, sources = TemporaryDirectory(), Path(self.root, KERNEL)
        if sysconfig.get_platform() != "linux-x86_64":
            return
        build = runpy.run_path(str(sources / "build.py"))["build"]
        try:
            libraries = build(sources if version == "editable" else Path(self.scratch.name))
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The int16 kernel was not built, so a CPU will be slower: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(each): f"{KERNEL}/{each.name}" for each in libraries}
            # It uses no part of Python, so it suits every version.
            build_data.update(pure_python=False, tag="py3-none-linux_x86_64")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()

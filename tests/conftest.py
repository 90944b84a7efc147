import gc
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from vamp_torch.cli import run
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.simulation.scans import square_at_resolution

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of evaluation data, which is not part of the project."""
    folder = os.environ.get("VAMP_TORCH_DATA")
    if not folder:
        pytest.skip("VAMP_TORCH_DATA does not name the data folder")
    return Path(folder)


def pytest_collection_finish():
    """Full collections would otherwise go through all of torch again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no GPU")


@pytest.fixture
def cli(capsys):
    """Runs `vamp-torch` in this process, and returns its status and what it printed."""

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return call


@pytest.fixture(scope="session")
def head():
    """The demo's slice at 64 x 64."""
    return square_at_resolution(head_slice(), 64)


@pytest.fixture
def torchrun():
    """Runs `vamp-torch` as two CPU ranks on the loopback interface."""

    def call(*arguments):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
        launcher += ["--master-addr", "127.0.0.1", "--master-port", str(port), "-m", "vamp_torch"]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
        command = [*launcher, *map(str, arguments), "--device", "cpu"]
        return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=240)

    return call

"""An output is whole or absent, whatever happens."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from tests.io.builders import named
from vamp_torch.errors import InputError
from vamp_torch.io.outputs import SUFFIXES, check_output, output_files, read_reconstruction, stored_settings
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import open_writer

LAYOUT = Layout((2,), ("slice",), (6, 5))
ONE = np.ones((1, 6, 5))
every_format = pytest.mark.parametrize("suffix", sorted(set(SUFFIXES) - {".hdf5"}))


def write(path, layout=LAYOUT, **settings):
    plane = np.ones((1, *layout.image_shape))
    with open_writer(path, layout, settings) as writer:
        for _ in range(layout.count):
            writer.write(named(plane))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@every_format
@pytest.mark.parametrize("error", [OSError(5, "the input's disk"), InputError("mine"), KeyboardInterrupt()])
def test_the_callers_error_passes_and_changes_nothing(tmp_path, suffix, error):
    write(tmp_path / f"a{suffix}")
    before = contents(tmp_path)
    for name in ("a", "new/folders/a"):
        with pytest.raises(type(error)) as raised, open_writer(tmp_path / (name + suffix), LAYOUT, {}) as out:
            out.write(named(ONE))
            raise error
        assert raised.value is error
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("planes", "message"),
    [
        (ONE, "Only 1 of"),
        (np.ones((3, 6, 5)), "up to 2"),
        (np.ones((2, 5, 6)), "up to"),
        (ONE * np.nan, "NaN"),
    ],
)
def test_wrong_planes_are_never_saved(tmp_path, planes, message):
    with pytest.raises(ValueError, match=message), open_writer(tmp_path / "a.h5", LAYOUT, {}) as writer:
        writer.write(named(planes))
    assert not contents(tmp_path)


# A limit on file size stands in for a full disk. It runs apart, since a crash at exit is one of the dangers.
FULL_DISK = """
import resource, sys, pathlib, numpy as np
from vamp_torch.errors import InputError
from vamp_torch.io.scan import Layout
from vamp_torch.io.outputs import SUFFIXES
from vamp_torch.io.writers import open_writer
noise = np.random.default_rng(0).random((4, 64, 64))
layout = Layout((4,), ("slice",), (64, 64))
for limit in (0, 100, 3000, 12000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for suffix in SUFFIXES:
        try:
            with open_writer(pathlib.Path(sys.argv[1], "a" + suffix), layout, {}) as out:
                out.write({"image": noise, "reconstruction": noise})
        except InputError as error:
            print(error)
"""
KILLED = """
import contextlib, os, sys, pathlib, numpy as np
from vamp_torch.io.scan import Layout
from vamp_torch.io.outputs import SUFFIXES
from vamp_torch.io.writers import open_writer
stack = contextlib.ExitStack()
for suffix in SUFFIXES:
    writer = open_writer(pathlib.Path(sys.argv[1], "a" + suffix), Layout((2,), ("slice",), (6, 5)), {})
    stack.enter_context(writer).write(dict.fromkeys(["image", "reconstruction"], np.ones((1, 6, 5))))
os._exit(9)
"""


def run(script, folder):
    return subprocess.run([sys.executable, "-B", "-c", script, folder], capture_output=True, text=True)


def test_a_full_disk_is_a_clear_error_and_spares_earlier_outputs(tmp_path):
    for suffix in SUFFIXES:
        write(tmp_path / f"a{suffix}")
    before = contents(tmp_path)
    result = run(FULL_DISK, tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("File too large. Free some space") == 4 * len(SUFFIXES)
    assert contents(tmp_path) == before


def test_the_next_run_clears_what_a_killed_one_left(tmp_path):
    assert run(KILLED, tmp_path).returncode == 9
    assert {path.suffix for path in tmp_path.iterdir()} == {".partial"}
    outputs = [tmp_path / f"a{suffix}" for suffix in SUFFIXES]
    for path in outputs:
        write(path)
    assert set(contents(tmp_path)) == {file for path in outputs for file in output_files(path)}


@every_format
def test_only_a_whole_output_has_settings(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    assert stored_settings(path) is None
    write(path, Layout((3,), ("slice",), (6, 5)), run=1)
    write(path, run=2)
    assert stored_settings(path) == {"run": 2}
    file = max(path.iterdir()) if path.is_dir() else path
    whole = file.read_bytes()
    for broken in (whole[:-20], whole[:10], b""):
        file.write_bytes(broken)
        assert stored_settings(path) is None
    with pytest.raises(InputError, match=suffix):
        read_reconstruction(path)
    write(path, run=3)
    assert stored_settings(path) == {"run": 3}


@every_format
def test_memory_does_not_grow_with_the_planes(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("vamp_torch.io.checksum._BLOCK_BYTES", 2**15)  # as these files are small

    def peak(count):
        tracemalloc.start()
        write(tmp_path / f"{count}{suffix}", Layout((count,), ("slice",), (48, 48)))
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    few = 64 if suffix == ".png" else 2
    write(tmp_path / f"imports{suffix}")
    assert peak(few + 40) < peak(few) + 20 * 48 * 48 * 4


def test_other_peoples_files_are_never_replaced(tmp_path):
    write(tmp_path / "ours.dcm")
    with (
        pytest.raises(InputError, match="did not write"),
        open_writer(tmp_path / "ours.dcm", LAYOUT, {}) as out,
    ):
        out.write(named(np.ones((2, 6, 5))))
        (tmp_path / "ours.dcm/notes.txt").write_text("added during the run")
    (tmp_path / "theirs.dcm").mkdir()
    (tmp_path / "theirs.dcm/series001-slice0001.dcm").write_text("only the name is ours")
    (tmp_path / "file.dcm").touch()
    (tmp_path / "analyze.hdr").write_bytes(bytes(348))
    (tmp_path / "folder.h5").mkdir()
    before = contents(tmp_path)
    for name in ("ours.dcm", "theirs.dcm", "file.dcm", "analyze.cfl", "folder.h5", "a.jpg", "a.gz", "a"):
        with pytest.raises(InputError, match=name):
            check_output(tmp_path / name)
    assert contents(tmp_path) == before and len(list((tmp_path / "ours.dcm").iterdir())) == 3

"""What `recon` does with the outputs of other releases, which lie in tests/stored."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.io.builders import named
from vamp_torch import __version__
from vamp_torch.errors import InputError
from vamp_torch.io.outputs import read_error, read_reconstruction, stored_record, suffix_of
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import open_writer
from vamp_torch.simulation.scans import simulate

STORED = Path(__file__).parents[1] / "stored"
QUICK = ("--solver", "zero-filled")
WITHOUT_A_CHECKSUM = [
    *(f"1/{stem}.{suffix}" for stem in ("image", "crc") for suffix in ("h5", "npy", "cfl")),
    *("1/crc.nii", "1/turned.nii.gz", "1/turned.mrd", "2/piped.mrd", "1/image.dcm", "3/turned.dcm"),
]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def stored(head, tmp_path):
    """Copies a stored output, with what belongs to it, to out. Gives it and the command that redoes it."""

    def place(name):
        source, folder = STORED / name, tmp_path / "out"
        stem, suffix = source.name.partition(".")[0], suffix_of(source)
        folder.mkdir(exist_ok=True)
        for ending in (suffix, f".phase{suffix}", *[".hdr"] * (suffix == ".cfl")):
            if (part := source.with_name(stem + ending)).exists():
                (shutil.copytree if part.is_dir() else shutil.copy)(part, folder / part.name)
        simulate(head).save(tmp_path / "in" / f"{stem}.h5")
        return folder / source.name, ("recon", tmp_path / "in", "-o", folder, "--format", suffix[1:], *QUICK)

    return place


@pytest.mark.parametrize("name", WITHOUT_A_CHECKSUM)
def test_a_named_output_without_a_checksum_is_refused(cli, stored, tmp_path, name):
    output, _ = stored(name)
    before = contents(output.parent)
    result = cli("recon", *(tmp_path / "in").iterdir(), "-o", output, *QUICK)
    assert (result.status, contents(output.parent)) == (1, before)
    assert "no checksum" in result.err and "delete it" in result.err


@pytest.mark.parametrize("name", WITHOUT_A_CHECKSUM)
def test_a_folder_run_moves_an_output_without_a_checksum_aside(cli, stored, name):
    output, command = stored(name)
    before, aside = contents(output.parent), output.with_name("earlier-outputs")
    result = cli(*command)
    assert (result.status, contents(aside), stored_record(output)["version"]) == (0, before, __version__)
    assert f"moved to {aside}" in result.err and not list(output.parent.glob("*.phase.*"))
    assert cli(*command).out.startswith("skipped")


def test_what_was_moved_aside_is_never_replaced(cli, stored):
    output, command = stored("1/image.h5")
    cli(*command)
    shutil.copy(STORED / "1/crc.h5", output)
    assert cli(*command).status == 0
    for folder, name in (("earlier-outputs", "1/image.h5"), ("earlier-outputs-2", "1/crc.h5")):
        assert (output.with_name(folder) / output.name).read_bytes() == (STORED / name).read_bytes()


def test_nothing_is_moved_unless_the_new_output_takes_its_place(cli, stored, monkeypatch):
    output, command = stored("3/turned.dcm")
    before, replace = contents(output.parent), Path.replace

    def fail_on_the_new_one(source, target):
        if target == output and source.parts[-3].endswith(".partial"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", fail_on_the_new_one)
    result = cli(*command)
    assert (result.status, contents(output.parent)) == (1, before)
    assert "No space" in result.err and "was moved" not in result.err
    assert not output.with_name("earlier-outputs").exists()


def test_an_output_without_a_checksum_that_arrives_during_a_run_is_kept(tmp_path):
    with (
        pytest.raises(InputError, match="no checksum"),
        open_writer(tmp_path / "a.h5", Layout((1,), ("slice",), (3, 4)), {}, may_move=True) as writer,
    ):
        writer.write(named(np.ones((1, 3, 4))))
        shutil.copy(STORED / "1/image.h5", tmp_path / "a.h5")


def test_a_phase_without_a_checksum_is_not_deleted(cli, stored, tmp_path):
    output, _ = stored("3/turned.dcm")
    shutil.rmtree(output)
    before = contents(phase := output.with_name("turned.phase.dcm"))
    assert cli("recon", tmp_path / "in/turned.h5", "-o", output, *QUICK).status == 0
    assert contents(phase) == before and read_reconstruction(output)[0] is None


def test_another_releases_error_map_is_not_taken_for_an_outputs_own(tmp_path, monkeypatch):
    plane, layout = np.ones((1, 3, 4)), Layout((1,), ("slice",), (3, 4))
    for name, version in (("a.npy", __version__), ("b.npy", "0.1.0")):
        monkeypatch.setattr("vamp_torch.io.record.__version__", version)
        with open_writer(tmp_path / name, layout, {}, with_error=True) as writer:
            writer.write(named(plane) | {"error": plane})
    (tmp_path / "b.error.npy").replace(tmp_path / "a.error.npy")
    assert read_error(tmp_path / "a.npy") is None


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_folder_run_redoes_another_releases_output_unless_it_is_edited(
    cli, head, tmp_path, monkeypatch, is_edited
):
    simulate(head).save(tmp_path / "in/a.h5")
    command = ("recon", tmp_path / "in", "-o", tmp_path / "out", "--format", "cfl", *QUICK)
    with monkeypatch.context() as patch:
        patch.setattr("vamp_torch.io.record.__version__", "0.1.0")
        cli(*command)
    with (tmp_path / "out/a.hdr").open("a") as header:
        header.write("# A note\n" * is_edited)
    result = cli(*command)
    version = stored_record(tmp_path / "out/a.cfl")["version"]
    assert (result.status, version) == ((1, "0.1.0") if is_edited else (0, __version__))
    assert ("did not write" in result.err) == is_edited
    assert "skipped" not in result.out and not (tmp_path / "out/earlier-outputs").exists()

import errno
import os
from pathlib import Path

import pytest

from vamp_torch.atomic import atomic_path, check_target, staged
from vamp_torch.errors import InputError


@pytest.mark.parametrize("name", ["a.txt", "é" * 125 + ".txt"])
def test_the_file_appears_only_at_the_end(tmp_path, name):
    target = tmp_path / "new" / name
    with atomic_path(target) as path:
        path.write_text("whole")
        assert path.name == name and not target.exists()
    assert target.read_text() == "whole" and list(target.parent.iterdir()) == [target]


def test_a_failure_removes_the_folders_that_it_made_and_no_others(tmp_path):
    (tmp_path / "mine").mkdir()
    with pytest.raises(InputError, match="No space left"), atomic_path(tmp_path / "mine/a/b/c.txt") as path:
        path.write_text("half")
        raise OSError(errno.ENOSPC, "full")
    assert list(tmp_path.rglob("*")) == [tmp_path / "mine"]


def test_of_two_live_runs_the_first_fails_rather_than_publish_the_seconds_half(tmp_path):
    target = tmp_path / "a.txt"
    first = atomic_path(target)
    first.__enter__().write_text("first")
    with atomic_path(target) as path:
        path.write_text("sec")
        with pytest.raises(InputError, match="another run"):
            first.__exit__(None, None, None)
        assert not target.exists()
        path.write_text(path.read_text() + "ond")
    assert target.read_text() == "second"


@pytest.mark.parametrize("failing_call", range(4))
def test_a_pair_is_put_back_when_a_rename_fails(tmp_path, monkeypatch, failing_call):
    targets = [tmp_path / "a", tmp_path / "b"]
    for target in targets:
        target.write_text("old")
    calls, replace = iter(range(99)), Path.replace

    def flaky(source, destination):
        if next(calls) == failing_call:
            raise OSError(errno.EIO, "broken")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(InputError), staged(targets) as folder:
        for target in targets:
            (folder / target.name).write_text("new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old", "old"]


def test_unusable_targets_are_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    reasons = {"file/a": "not a folder", "pipe": "not a regular", ".": "not a regular", "a" * 300: "too long"}
    for name, reason in reasons.items():
        with pytest.raises(InputError, match=reason):
            check_target(tmp_path / name)
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    with pytest.raises(InputError, match="read-only"):
        check_target(tmp_path / "new/a")

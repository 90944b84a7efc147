import csv
import errno
import io
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

from tests.cli.test_recon import read
from tests.io.builders import mrd_header, random_complex, write_hdf5
from tests.solvers.phantoms import nmse_db
from vamp_torch.cli.console import say
from vamp_torch.engine.solve import Engine
from vamp_torch.io.writers import Writer
from vamp_torch.simulation.scans import simulate

QUICK = ["--iterations", "3"]
NAMES = ["=1+1.h5", "b.h5", "deep/é c.h5"]


@pytest.fixture
def scans(head, tmp_path):
    folder = tmp_path / "scans"
    for seed, (name, images) in enumerate(
        zip(NAMES, (head, head[:, 9:], head.expand(2, -1, -1)), strict=True)
    ):
        simulate(images, seed=seed).save(folder / name)
    (folder / "README.txt").write_text("not a scan")
    return folder


def stamps(folder):
    return {
        path.relative_to(folder).as_posix(): path.stat().st_mtime_ns
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_a_broken_file_is_named_and_finished_ones_are_skipped(cli, scans, tmp_path):
    (scans / "broken.h5").write_bytes((scans / "b.h5").read_bytes()[:3000])
    out = tmp_path / "out"
    result = cli("recon", scans, "-o", out, *QUICK)
    assert (result.status, sorted(stamps(out))) == (1, NAMES)
    assert "broken.h5" in result.err
    first, result = stamps(out), cli("recon", scans, "-o", out, *QUICK, "--batch-size", 1)
    assert (result.status, result.out.count("skipped"), stamps(out)) == (1, 3, first)


def test_other_settings_or_a_changed_input_redo_an_output(cli, head, scans, tmp_path):
    out = tmp_path / "out"
    cli("recon", scans, "-o", out, *QUICK)
    simulate(head, seed=9).save(scans / "b.h5")
    assert [
        line for line in cli("recon", scans, "-o", out, *QUICK).out.splitlines() if line.startswith("wrote")
    ] == [f"wrote {out / 'b.h5'}"]
    assert cli("recon", scans, "-o", out, *QUICK, "--real").out.count("wrote") == 3


def test_batches_fill_across_files_and_change_nothing(cli, scans, tmp_path, monkeypatch):
    sizes, original = [], Engine.reconstruct
    monkeypatch.setattr(
        Engine, "reconstruct", lambda self, p, _: (sizes.append(len(p)), original(self, p))[1]
    )
    cli("recon", scans, "-o", tmp_path / "out", *QUICK, "--batch-size", 3)
    assert sizes == [3, 1]
    for name in NAMES:
        cli("recon", scans / name, "-o", tmp_path / "one.h5", *QUICK)
        assert (nmse_db(read(tmp_path / "out" / name), read(tmp_path / "one.h5")) < -35).all()


def test_a_scan_that_cannot_be_calibrated_spares_its_batch(cli, head, tmp_path):
    simulate(head, coils=2).save(tmp_path / "in" / "good.h5")
    write_hdf5(
        tmp_path / "in" / "bad.h5", kspace=random_complex(1, 2, 64, 64), mask=torch.arange(64) % 3 == 0
    )
    assert "bad.h5" in cli("recon", tmp_path / "in", "-o", tmp_path / "out", *QUICK).err
    assert list(stamps(tmp_path / "out")) == ["good.h5"]


def test_names_never_collide_and_outputs_are_never_inputs(cli, scans):
    (scans / "b.mrd").write_bytes((scans / "b.h5").read_bytes())
    for _ in range(2):
        assert (
            cli("recon", scans, "-o", scans / "out", "--solver", "zero-filled", "--format", "npy").status == 0
        )
    assert sorted(stamps(scans / "out")) == ["=1+1.npy", "b.h5.npy", "b.mrd.npy", "deep/é c.npy"]
    assert "input folder" in cli("recon", scans, "-o", scans).err


def test_a_full_disk_leaves_earlier_outputs_intact(cli, scans, tmp_path, monkeypatch):
    out, original = tmp_path / "out", Writer.__init__
    cli("recon", scans, "-o", out, *QUICK)
    before = stamps(out)

    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(
        Writer, "__init__", lambda self, path, layout, *_, **__: original(self, path, layout, full)
    )
    result = cli("recon", scans, "-o", out, "--solver", "zero-filled")
    assert (result.status, result.err.count("No space left"), stamps(out)) == (1, 3, before)


def test_a_read_only_folder_is_refused_before_any_work(cli, scans, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    result = cli("recon", scans, "-o", tmp_path / "out")
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "read-only" in result.err


def test_a_killed_run_is_completed_by_the_same_command(cli, head, scans, tmp_path):
    simulate(head.expand(40, -1, -1)).save(scans / "long.h5")
    arguments, out = ["recon", scans, "-o", tmp_path / "out", *QUICK, "--batch-size", "1"], tmp_path / "out"
    arguments += ["--device", "cpu"]  # which takes one file after another
    with subprocess.Popen(
        [sys.executable, "-m", "vamp_torch", *arguments], stdout=subprocess.DEVNULL
    ) as process:
        while not list(out.glob(".long*/*/long.h5")) and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert not (out / "long.h5").exists()
    result = cli(*arguments)
    assert (result.status, result.out.count("skipped")) == (0, 3)
    assert sorted(stamps(out)) == [*NAMES, "long.h5"]
    assert read(out / "long.h5").flatten(1).any(1).all()


def test_two_ranks_give_the_same_images_despite_a_broken_file(cli, scans, tmp_path, torchrun):
    (scans / "a.h5").write_bytes(b"broken")
    cli("recon", scans, "-o", tmp_path / "one", *QUICK)
    result = torchrun("recon", scans, "-o", tmp_path / "two", *QUICK)
    assert result.returncode != 0
    assert result.stdout.count("wrote") == 3
    for name in NAMES:
        assert (nmse_db(read(tmp_path / "two" / name), read(tmp_path / "one" / name)) < -35).all()


def test_evaluate_scores_a_folder_and_keeps_names_as_text(cli, scans, tmp_path):
    cli("recon", scans, "-o", tmp_path / "out", "--solver", "zero-filled", "--format", "nii.gz")
    result = cli("evaluate", tmp_path / "out", scans, "--csv", tmp_path / "scores.csv")
    with (tmp_path / "scores.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["file"] for row in rows] == ["'=1+1.h5", *NAMES[1:]]
    mean = result.out.splitlines()[-1].split()
    assert (mean[0], float(mean[2])) == (
        "mean",
        pytest.approx(sum(float(r["psnr"]) for r in rows) / 3, abs=0.01),
    )
    (tmp_path / "out" / "b.nii.gz").unlink()
    result = cli("evaluate", tmp_path / "out", scans)
    assert result.status == 1
    assert "b.h5" in result.err


def test_k_space_that_is_not_an_input_is_kept_too(cli, scans):
    before = (scans / "b.h5").read_bytes()
    assert "may hold a scan" in cli("recon", scans / NAMES[0], "-o", scans / "b.h5").err
    assert (scans / "b.h5").read_bytes() == before


def test_masks_and_earlier_outputs_are_not_taken_for_scans(cli, scans):
    np.save(scans / "mask.npy", np.arange(64) > 9)
    for folder in ("first", "second"):
        result = cli(
            "recon", scans, "-o", scans / folder, "--mask", scans / "mask.npy", "--solver", "zero-filled"
        )
        assert (result.status, sorted(stamps(scans / folder))) == (0, NAMES)


def test_slices_that_crop_differently_keep_their_order_and_their_image(cli, head, tmp_path):
    scans = [simulate(head, pattern=pattern) for pattern in ("random", "points", "random")]
    kspace, masks = torch.cat([s.kspace for s in scans]), torch.stack([s.mask.expand(64, 64) for s in scans])
    header = mrd_header((64, 64, 1), recon=(32, 64, 1))
    write_hdf5(tmp_path / "scan.h5", kspace=kspace.numpy(), mask=masks.numpy(), ismrmrd_header=header)
    for size in (1, 3):
        cli("recon", tmp_path / "scan.h5", "-o", tmp_path / f"{size}.h5", "--batch-size", size, *QUICK)
    assert read(tmp_path / "1.h5").shape == (3, 32, 64)
    assert (nmse_db(read(tmp_path / "3.h5"), read(tmp_path / "1.h5")) < -50).all()


def test_another_scan_of_the_same_name_size_and_time_is_not_taken_for_finished(cli, head, tmp_path):
    for site, image in (("a", head), ("b", head.flip(1))):
        simulate(image).save(tmp_path / site / "scan.h5")
        os.utime(tmp_path / site / "scan.h5", (1e9, 1e9))
    flags = ("-o", tmp_path / "out", "--solver", "zero-filled")
    cli("recon", tmp_path / "a", *flags)
    assert "skipped" in cli("recon", tmp_path / "a", *flags).out
    assert "wrote" in cli("recon", tmp_path / "b", *flags).out


def test_the_longest_name_is_written_and_then_skipped(cli, head, tmp_path):
    simulate(head).save(tmp_path / "in" / f"{'a' * 250}.h5")
    command = ("recon", tmp_path / "in", "-o", tmp_path / "out", "--format", "npy", "--solver", "zero-filled")
    assert [cli(*command).out.split()[0] for _ in range(2)] == ["wrote", "skipped"]


def test_a_name_outside_the_code_page_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    say("Dvo\u0159\u00e1k")
    stream.flush()
    assert stream.buffer.getvalue().strip() == b"Dvo\\u0159\xe1k"

import errno
import hashlib
import json
import multiprocessing
import os
import signal

import numpy as np
import pytest
import torch

from tests.training.support import TINY, dimming, save_images, save_scan, scores, state_of
from vamp_torch.denoisers.checkpoint import load_network, save_network
from vamp_torch.denoisers.unet import UNet
from vamp_torch.training.on_noise import NoiseTraining
from vamp_torch.training.validation import KnownImages, Score


def test_a_resumed_run_equals_an_unbroken_one(cli, images, tmp_path, monkeypatch):
    flags, steps, original = [*TINY, "--steps", 10, "--save-every", 3], [], NoiseTraining.training_step
    cli("train", images, "-o", tmp_path / "whole", *flags)

    def failing_once(self, batch, batch_idx):
        steps.append(self.global_step)
        if len(steps) == 8:
            raise RuntimeError("power cut")
        return original(self, batch, batch_idx)

    monkeypatch.setattr(NoiseTraining, "training_step", failing_once)
    with pytest.raises(RuntimeError, match="power cut"):
        cli("train", images, "-o", tmp_path / "broken", *flags)
    load_network(tmp_path / "broken")
    assert cli("train", images, "-o", tmp_path / "broken", *flags).status == 0
    assert steps == [*range(8), *range(6, 10)]
    torch.testing.assert_close(*(load_network(tmp_path / name).state_dict() for name in ("whole", "broken")))
    assert "another network" in cli("train", images, "-o", tmp_path / "broken", "--depth", 4).err


def test_the_output_must_not_be_someone_elses_file(cli, images, tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    assert cli("train", images, "-o", tmp_path / "thesis.txt", *TINY, "--steps", 1).status == 1
    assert (tmp_path / "thesis.txt").read_text() == "years of work"


def test_a_longer_run_keeps_its_bins_and_takes_the_new_learning_rate(cli, images, tmp_path):
    cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 8)
    before = state_of(tmp_path / "out")["state_dict"]
    cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 40, "--learning-rate", 1e-12)
    torch.testing.assert_close(state_of(tmp_path / "out")["state_dict"], before)
    assert "already taken 40" in cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 40).err


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGTERM, 0), (signal.SIGTERM, 1), (signal.SIGINT, 1)]
)
def test_a_signal_to_every_process_saves_says_how_to_resume_and_fails(
    cli, images, tmp_path, monkeypatch, quick_scores, number, workers, request
):
    # A shell's background job starts with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    original, flags = NoiseTraining.training_step, [*TINY, "--steps", 9]
    handler, others = signal.getsignal(number), set(multiprocessing.active_children())

    def signalled(self, batch, batch_idx):
        if self.global_step == 3:
            for worker in set(multiprocessing.active_children()) - others:
                os.kill(worker.pid, number)
                worker.join(0.2)
                assert worker.is_alive()
            os.kill(os.getpid(), number)
        return original(self, batch, batch_idx)

    monkeypatch.setattr(NoiseTraining, "training_step", signalled)
    result = cli("train", images, "-o", tmp_path / "out", *flags, "--workers", workers)
    assert (result.status, "same command resumes" in result.err, "wrote" in result.out) == (
        128 + number,
        True,
        False,
    )
    assert (state_of(tmp_path / "out")["global_step"], signal.getsignal(number)) == (4, handler)
    assert cli("train", images, "-o", tmp_path / "out", *flags).status == 0


def test_the_best_weights_outlast_a_worse_end(cli, images, tmp_path, monkeypatch):
    seen = []

    def score(self, network, device):
        seen.append(tmp_path / f"scored{len(seen)}")
        save_network(network, seen[-1])
        return Score([0, -1, -3, -2, -2.5][len(seen) - 1], [])

    monkeypatch.setattr(KnownImages, "__call__", score)
    for steps in (3, 4):
        result = cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", steps, "--save-every", 1)
        assert "-3.00 dB at step 2, which is kept" in result.out
        kept, best = (load_network(file).state_dict() for file in (tmp_path / "out", seen[2]))
        torch.testing.assert_close(kept, best, atol=0, rtol=0)


def test_another_held_out_set_is_scored_anew(cli, tmp_path, quick_scores):
    save_images(tmp_path / "set/a.npy")
    np.save(tmp_path / "set/b.npy", np.ones((24, 24)))
    command = ["train", tmp_path / "set", "--start-from", dimming(UNet, tmp_path / "start"), "--on", "noise"]
    cli(*command, "-o", tmp_path / "out", "--steps", 1, "--hold-out", "a.npy")
    fresh = cli(*command, "-o", tmp_path / "fresh", "--steps", 1, "--hold-out", "b.npy")
    resumed = cli(*command, "-o", tmp_path / "out", "--steps", 2, "--hold-out", "b.npy")
    assert "scored anew" in resumed.err
    kept = state_of(tmp_path / "out")["scores"]
    assert kept["start"] == pytest.approx(scores(fresh)[0], abs=0.01)
    assert kept["best"] == pytest.approx(kept["start"], abs=5)
    assert "anew" not in cli(*command, "-o", tmp_path / "out", "--steps", 3, "--hold-out", "b.npy").err


def test_only_other_images_or_starting_weights_block_a_resume(cli, head, images, tmp_path, quick_scores):
    command = ["train", images, "-o", tmp_path / "out", "--batch-size", 1, "--start-from"]
    start = dimming(UNet, tmp_path / "start")
    cli(*command, start, "--steps", 1)
    save_network(UNet((8,)), tmp_path / "other")
    assert "other weights" in cli(*command, tmp_path / "other", "--steps", 2).err
    np.save(images / "mask.npy", np.eye(64, dtype=bool))
    for name in ("a.h5", "b.h5"):
        save_scan(images / name, head)
    assert cli(*command, start, "--steps", 2).status == 0
    assert cli(*command, tmp_path / "out", "--steps", 2).status == 0
    np.savez(images / "more.npz", image=head.numpy())
    assert "--exclude" in cli(*command, start, "--steps", 3).err


def test_a_state_that_lists_unused_files_and_no_held_out_set_resumes(cli, images, tmp_path, quick_scores):
    np.save(images / "mask.npy", np.eye(64, dtype=bool))
    command = ["train", images, "-o", tmp_path / "out", *TINY, "--steps"]
    cli(*command, 1)
    state = {k: v for k, v in state_of(tmp_path / "out").items() if k not in ("stage", "start", "held_out")}
    sizes = sorted((path.name, path.stat().st_size) for path in images.iterdir())
    recipe = json.dumps(["noise", load_network(tmp_path / "out").architecture, sizes], sort_keys=True)
    torch.save(
        state | {"recipe": hashlib.sha256(recipe.encode()).hexdigest()}, tmp_path / "out.run/state.ckpt"
    )
    assert cli(*command, 2).status == 0
    assert state_of(tmp_path / "out")["global_step"] == 2


def test_a_run_that_cannot_be_saved_says_why(cli, images, tmp_path, monkeypatch, quick_scores):
    command = ["train", images, "-o", tmp_path / "out", *TINY, "--steps", 1]
    assert cli(*command, "--learning-rate", "nan").status == 2
    (tmp_path / "out.run").touch()
    assert "out.run is not a folder" in cli(*command).err
    (tmp_path / "out.run").unlink()
    original = NoiseTraining.training_step
    monkeypatch.setattr(NoiseTraining, "training_step", lambda *given: original(*given) * torch.nan)
    assert "diverged before its first save" in cli(*command).err


def test_other_images_of_the_same_names_and_sizes_are_refused(cli, tmp_path, quick_scores):
    command = ["train", image := save_images(tmp_path / "a.npy"), "-o", tmp_path / "out", *TINY, "--steps"]
    cli(*command, 1)
    np.save(image, np.load(image)[:, ::-1])
    assert "set of images" in cli(*command, 2).err


def test_best_weights_that_a_cut_run_did_not_write_are_written_on_resuming(
    cli, images, tmp_path, monkeypatch
):
    falling = iter(range(0, -9, -1))
    monkeypatch.setattr(KnownImages, "__call__", lambda *_: Score(next(falling), []))
    command = ["train", images, "-o", output := tmp_path / "out", *TINY, "--steps"]
    cli(*command, 1)
    early = output.read_bytes()
    cli(*command, 3)
    best = {name: weights.clone() for name, weights in load_network(output).state_dict().items()}
    output.write_bytes(early)
    assert "at step 3, which is kept" in cli(*command, 3).out
    torch.testing.assert_close(load_network(output).state_dict(), best, atol=0, rtol=0)


def test_slices_that_are_empty_in_the_middle_get_a_score(cli, tmp_path):
    np.save(
        tmp_path / "legs.npy", np.pad(np.load(save_images(tmp_path / "leg.npy")), ((0, 0), (0, 0), (0, 80)))
    )
    result = cli("train", tmp_path / "legs.npy", "-o", tmp_path / "out", *TINY, "--steps", 1)
    assert result.status == 0 and np.isfinite(scores(result)).tolist() == [True, True]


def test_a_score_that_is_no_number_ships_no_weights(cli, images, tmp_path, monkeypatch):
    monkeypatch.setattr(KnownImages, "__call__", lambda *_: Score(np.nan, []))
    result = cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 1)
    assert (result.status, "--hold-out" in result.err, (tmp_path / "out").exists()) == (1, True, False)


def test_a_full_disk_under_the_log_gives_one_line(cli, images, tmp_path, monkeypatch, quick_scores):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("lightning.pytorch.loggers.TensorBoardLogger.log_metrics", full)
    result = cli("train", images, "-o", tmp_path / "out", *TINY, "--steps", 1)
    assert result.status == 1 and "No space left" in result.err.splitlines()[-1]

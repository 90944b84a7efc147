import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.metrics import structural_similarity

from tests.io.builders import acquisitions, mrd_header, write_hdf5, write_mrd
from tests.io.streams import header_with, write_stream
from tests.simulation.test_measured import full_kspace, padded_file, root_sum_of_squares
from vamp_torch import reconstruct
from vamp_torch.evaluation import comparison, comparison_files
from vamp_torch.evaluation.weight_search import LARGEST_WEIGHT, best_weight
from vamp_torch.simulation.scans import simulate

PLAIN = ["--solver", "zero-filled", "--acceleration", 4]
COLUMNS = np.arange(32)
CENTRE = (COLUMNS >= 12) & (COLUMNS < 20)
LATTICE = (COLUMNS % 4 == 0) | CENTRE


def nmse(image, truth):
    return np.sum((np.abs(image) - truth) ** 2) / np.sum(truth**2)


@pytest.fixture
def scan(tmp_path):
    return write_hdf5(tmp_path / "full.h5", kspace=full_kspace(2))


@pytest.fixture
def compared(cli, tmp_path):
    def call(source, *flags, status=0):
        result = cli("compare", source, "-o", tmp_path / "out", *flags)
        assert result.status == status, result.err
        with (tmp_path / "out" / "scores.csv").open() as file:
            return list(csv.DictReader(file)), result

    return call


@given(st.floats(-7, 2), st.floats(-4, -1))
def test_the_search_finds_a_minimum_far_from_its_start(best, start):
    found = best_weight(lambda weight: 1 + abs(math.log10(weight + 1e-12) - best), 10**start)
    assert abs(math.log10(found) - best) <= math.log10(2) / 2


def test_the_search_crosses_level_ground_and_stops_at_either_end():
    assert 0.7 < best_weight(lambda weight: 1 + (weight - 1) ** 2, 1e-6) < 1.42
    assert best_weight(lambda weight: 1 + weight, 0.01) == 0
    assert best_weight(lambda weight: 1 / (1 + weight), 0.01) == LARGEST_WEIGHT


def test_scores_agree_with_numpy(compared, scan):
    (row,), _ = compared(scan, *PLAIN)
    truth, image = root_sum_of_squares(full_kspace(2)), root_sum_of_squares(full_kspace(2) * LATTICE)
    ssim = [structural_similarity(*pair, data_range=truth.max()) for pair in zip(truth, image, strict=True)]
    psnr = 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))
    found = [float(row[name]) for name in ("acceleration", "true_acceleration", "nmse", "psnr", "ssim")]
    assert found == pytest.approx([4, 32 / 14, nmse(image, truth), psnr, np.mean(ssim)], rel=1e-3)


def test_the_usual_solvers_run_and_a_baseline_has_its_best_weight(compared, tmp_path, monkeypatch):
    kspace, ticks = full_kspace(), iter(range(10**6))
    monkeypatch.setattr(comparison, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    scan = write_hdf5(tmp_path / "full.h5", kspace=kspace)
    rows, _ = compared(scan, "--acceleration", 4, "--preset", "fast", "--iterations", 8)
    assert [(row["solver"], bool(row["weight"]), row["seconds"]) for row in rows] == [
        ("zero-filled", False, "1"),
        ("cg-sense", True, "1"),
        ("l1-wavelet", True, "1"),
        ("dd-vamp++", False, "1"),
    ]
    how = {"solver": "l1-wavelet", "preset": "fast", "iterations": 8}
    weights = [float(rows[2]["weight"]) * factor for factor in (1, 0.5, 2)]
    images = [reconstruct(kspace * LATTICE, LATTICE, options={"weight": w}, **how).image for w in weights]
    best, *others = (nmse(np.asarray(image), root_sum_of_squares(kspace)) for image in images)
    assert float(rows[2]["nmse"]) == pytest.approx(best, rel=1e-3)
    assert best < min(others)


def test_options_go_to_the_solvers_that_have_them(compared, scan):
    rows, _ = compared(scan, *PLAIN, "--solver", "cg-sense", "--set", "weight=0.123", "--iterations", 2)
    assert [row["weight"] for row in rows] == ["", "0.123"]


def test_a_row_is_what_simulate_recon_and_evaluate_give(compared, cli, head, tmp_path):
    kspace = simulate(head, acceleration=1).kspace.numpy()
    full, sampling = write_hdf5(tmp_path / "full.h5", kspace=kspace), ["--pattern", "poisson", "--seed", 5]
    solver = ["--solver", "vd-amp", "--iterations", 3]
    (row,), _ = compared(full, "--acceleration", 4, *sampling, *solver)
    cli("simulate", full, "-o", tmp_path / "r4.h5", "--snr", "inf", *sampling)
    cli("recon", tmp_path / "r4.h5", "-o", tmp_path / "image.h5", *solver)
    scores = cli("evaluate", tmp_path / "image.h5", tmp_path / "r4.h5").out.split()
    assert float(row["nmse"]) == pytest.approx(float(scores[-4]), rel=0.01)


@pytest.mark.parametrize("is_stream", [False, True])
def test_each_frame_of_each_slice_gets_its_own_phase_encoding_lines(compared, tmp_path, is_stream):
    kspace = full_kspace(6).reshape(3, 2, 3, 32, 32)
    records = [
        record
        for frame, number in np.ndindex(3, 2)
        for record in acquisitions(kspace[frame, number], phase=frame, slice=number)
    ]
    write, header = (write_stream, header_with) if is_stream else (write_mrd, mrd_header)
    (row,), _ = compared(write(tmp_path / "cine.mrd", header((32, 32, 1)), records), *PLAIN)
    kept = np.concatenate([kspace[frame] * ((frame == COLUMNS % 4) | CENTRE)[:, None] for frame in range(3)])
    expected = nmse(root_sum_of_squares(kept), root_sum_of_squares(np.concatenate(kspace)))
    assert float(row["nmse"]) == pytest.approx(expected, rel=1e-3)


def test_zero_padding_does_not_count_as_acceleration(compared, tmp_path):
    rows, _ = compared(
        padded_file(tmp_path / "a.h5")[0], *PLAIN, "--pattern", "lattice", "--pattern", "poisson"
    )
    assert [float(row["true_acceleration"]) for row in rows] == pytest.approx([32 / 14, 4], abs=1e-3)


def test_an_image_that_was_never_measured_does_not_hide_the_padding(compared, tmp_path):
    places = [{}, {"slice": 1}, {"repetition": 1}]
    records = [record for place in places for record in acquisitions(full_kspace()[0], **place)]
    scan = write_mrd(tmp_path / "a.mrd", mrd_header((32, 44, 1), lines=(16, 31)), records)
    assert float(compared(scan, *PLAIN)[0][0]["true_acceleration"]) == pytest.approx(32 / 14, abs=1e-3)


def test_a_folder_names_what_it_leaves_out_and_no_name_is_a_formula(compared, tmp_path):
    (folder := tmp_path / "scans" / "sub").mkdir(parents=True)
    for name in ("../=1+$_$.h5", "b.h5", "old.h5"):
        write_hdf5(folder / name, kspace=full_kspace())
    write_hdf5(folder / "sparse.h5", kspace=full_kspace() * LATTICE)
    np.save(folder / "mask.npy", LATTICE)
    rows, result = compared(folder.parent, *PLAIN, "--exclude", "old*", status=1)
    assert [row["file"] for row in rows] == ["'=1+$_$.h5", "sub/b.h5"]
    assert "sparse.h5: The scan is not fully sampled" in result.err
    assert "1 of 3 scans failed" in result.err
    assert "mean of 2 scans" in result.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--acceleration", "2,x"], "commas"),
        (["--acceleration", "2.5"], "whole number"),
        (["--acceleration", "40"], "number of lines, 32"),
        (["--acceleration", "1"], "keeps all samples"),
        (["--set", "sigma=0.1"], "None of the solvers"),
        (["--denoiser", "unet"], "None of the solvers"),
        (["--solver", "grappa"], "one of"),
        (["--solver", "vd-amp"], "vd-amp"),
    ],
)
def test_bad_requests_leave_nothing(cli, scan, tmp_path, flags, message):
    result = cli("compare", scan, "-o", tmp_path / "out", *PLAIN, *flags)
    assert (result.status > 0, message in result.err, (tmp_path / "out").exists()) == (True, True, False)


def test_only_fully_sampled_cartesian_scans_are_taken(cli, head, tmp_path):
    kspace = full_kspace(3)
    kspace[2, :, :, 5] = 0
    simulate(head, pattern="radial").save(tmp_path / "radial.h5")
    for path, message in (
        (write_hdf5(tmp_path / "a.h5", kspace=kspace), "not fully sampled"),
        (tmp_path / "radial.h5", "non-Cartesian"),
    ):
        result = cli("compare", path, "-o", tmp_path / "out", *PLAIN)
        assert (result.status, message in result.err, (tmp_path / "out").exists()) == (1, True, False)


def test_only_its_own_files_are_replaced_and_both_or_neither(cli, compared, scan, tmp_path, monkeypatch):
    table, figure = tmp_path / "out" / "scores.csv", tmp_path / "out" / "figure.png"
    compared(scan, *PLAIN)
    assert len(compared(scan, *PLAIN, "--acceleration", 2)[0]) == 2

    def is_refused():
        before = {path: path.read_bytes() for path in table.parent.iterdir()}
        status = cli("compare", scan, "-o", table.parent, *PLAIN).status
        return status == 1 and before == {path: path.read_bytes() for path in table.parent.iterdir()}

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(comparison_files.Figure, "savefig", full_disk)
        assert is_refused()
    Image.new("L", (8, 8)).save(figure)
    assert is_refused()
    figure.unlink()
    table.write_text("file,nmse\n")
    assert is_refused()

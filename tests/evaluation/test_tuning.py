import json
from pathlib import Path

import h5py
import pytest
import torch

from vamp_torch import reconstruct
from vamp_torch.evaluation import tuning
from vamp_torch.evaluation.demo import head_slice
from vamp_torch.evaluation.tuning import KnownProblems, trace
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate, square_at_resolution

FLAGS = ["--solver", "l1-wavelet", "--iterations", 20, "--real"]


def test_the_protocol_averages_late_iterations_then_takes_the_median():
    nmse = torch.tensor([[1, 0.1, 0.3], [1, 0.01, 0.01], [0.001, 0.5, 0.9]])
    assert 10 ** (tuning.protocol_score(10 * nmse.log10(), 2) / 10) == pytest.approx(0.2)


def test_tuning_picks_the_best_resumes_and_feeds_recon(cli, head, tmp_path, monkeypatch):
    scan, settings, runs, original = tmp_path / "scan.h5", tmp_path / "tuned.json", [], tuning.trace
    simulate(torch.cat([head, head.mT])).save(scan)
    monkeypatch.setattr(tuning, "trace", lambda *arguments: (runs.append(1), original(*arguments))[1])
    assert cli("tune", scan, "-o", settings, *FLAGS, "--grid", "weight=0,0.003").status == 0
    assert cli("tune", scan, "-o", settings, *FLAGS, "--grid", "weight=0,0.003,0.3").status == 0
    assert len(runs) == 3
    assert json.loads(settings.read_text())["solvers"] == {"l1-wavelet": {"weight": 0.003, "iterations": 20}}
    cli(
        "recon",
        scan,
        "-o",
        tmp_path / "out.h5",
        "--solver",
        "l1-wavelet",
        "--settings",
        settings,
        "--iterations",
        2,
    )
    with h5py.File(tmp_path / "out.h5") as file:
        assert json.loads(file.attrs["settings"])["options"] == {"weight": 0.003, "iterations": 2}


def test_the_usual_grids_name_real_options(cli, head, tmp_path):
    simulate(head[:, 16:48, 16:48]).save(tmp_path / "scan.h5")
    assert cli("tune", tmp_path / "scan.h5", "-o", tmp_path / "tuned.json", "--iterations", 1).status == 0
    assert set(json.loads((tmp_path / "tuned.json").read_text())["solvers"]) == set(tuning.GRIDS)


def test_a_version_1_settings_file_keeps_working(head, tmp_path):
    (tmp_path / "old.json").write_text(
        '{"format_version": 1, "solvers": {"dd-vamp++": {"iterations": 2, "switch": 1}}}'
    )
    scan = simulate(head)
    assert (
        reconstruct(scan.kspace, scan.mask, settings=tmp_path / "old.json").record["options"]["switch"] == 1
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2}', "newer"),
        ("[1]", "not a settings file"),
        ('{"format_version": 1, "solvers": {}}', "no options for"),
    ],
)
def test_bad_settings_files_are_refused(cli, head, tmp_path, text, message):
    simulate(head).save(tmp_path / "scan.h5")
    (tmp_path / "bad.json").write_text(text)
    assert (
        message
        in cli(
            "recon", tmp_path / "scan.h5", "-o", tmp_path / "out.h5", "--settings", tmp_path / "bad.json"
        ).err
    )


def test_two_runs_on_one_file_keep_both_results(cli, head, tmp_path, monkeypatch):
    simulate(head).save(tmp_path / "known.h5")
    command, trace = (
        ("tune", tmp_path / "known.h5", "-o", tmp_path / "tuned.json", "--grid", "iterations=2"),
        tuning.trace,
    )

    def while_another_runs(*given):
        monkeypatch.setattr(tuning, "trace", trace)
        cli(*command, "--solver", "l1-wavelet")
        return trace(*given)

    monkeypatch.setattr(tuning, "trace", while_another_runs)
    cli(*command, "--solver", "amp")
    content = json.loads((tmp_path / "tuned.json").read_text())
    assert (sorted(content["solvers"]), len(content["trials"])) == (["amp", "l1-wavelet"], 2)


def test_several_coils_are_tuned_on_the_magnitudes_that_recon_gives(cli, head, tmp_path):
    scan = simulate(head, coils=4, pattern="lattice", phase="random")
    scan.save(tmp_path / "scan.h5")
    flags = ["--solver", "cg-sense", "--iterations", 5, "--first-iteration", 5, "--grid", "weight=0.01"]
    assert cli("tune", tmp_path / "scan.h5", "-o", tmp_path / "tuned.json", *flags).status == 0
    (trial,) = json.loads((tmp_path / "tuned.json").read_text())["trials"].values()
    image = reconstruct(scan.kspace, scan.mask, solver="cg-sense", preset="paper", iterations=5).image
    error = (image.abs() - head).norm() / head.norm()
    assert trial["nmse_db"] == pytest.approx(20 * error.log10().item(), abs=0.01)


def test_a_one_coil_problem_keeps_the_fingerprint_that_tuned_files_hold():
    path = Path(__file__).parents[1] / "stored" / "1" / "simulated.h5"
    assert tuning.KnownProblems.read(path).fingerprint() == "d16e6d380c29"


def test_an_option_that_is_set_stays_fixed(cli, head, tmp_path):
    simulate(head).save(tmp_path / "scan.h5")
    flags = ["--solver", "pnp-admm", "--iterations", 1, "--set", "sigma=0.123"]
    assert cli("tune", tmp_path / "scan.h5", "-o", tmp_path / "tuned.json", *flags).status == 0
    (trial,) = json.loads((tmp_path / "tuned.json").read_text())["trials"].values()
    assert trial["options"]["sigma"] == 0.123


def test_the_papers_preset_passes_its_switch_without_a_bump():
    scan = simulate(square_at_resolution(head_slice(), 64), acceleration=3)
    problems = KnownProblems(Scan(scan.kspace, scan.mask), scan.image)
    (curve,), _ = trace(problems, Settings(preset="paper", real=True, iterations=32))
    assert curve[20:].max() < curve[19] + 0.7 and curve[-1] < curve[19]

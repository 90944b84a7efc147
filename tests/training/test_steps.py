"""What a step does on the device, and the modules that train the networks for series and errors."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from tests.io.builders import write_hdf5
from tests.solvers.phantoms import phantom
from tests.training.support import fit
from vamp_torch.denoisers.error_network import ErrorNetwork
from vamp_torch.denoisers.recurrent import RecurrentUNet
from vamp_torch.denoisers.series import SeriesUNet
from vamp_torch.training import DenoiserDataModule, IterateTraining, NoiseTraining, SeriesTraining
from vamp_torch.training.base import UnguardedSolver
from vamp_torch.training.error_examples import SolvedScans
from vamp_torch.training.on_errors import ErrorTraining
from vamp_torch.training.on_iterates import Solve
from vamp_torch.training.random_problems import random_problem
from vamp_torch.training.slices import SliceStore

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


@pytest.mark.parametrize("training", [NoiseTraining, IterateTraining])
def test_a_step_neither_simulates_nor_reads_a_value(training, monkeypatch):
    """A meta tensor has no value to read, and cannot be mixed with an array that the host has drawn."""
    module, meta = training(RecurrentUNet((8,), 1, 8)).to("meta"), torch.device("meta")
    monkeypatch.setattr("vamp_torch.training.on_iterates._ITERATIONS_SEVERAL", (4, 4))
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    module.log, module.WINDOW, module.FAST_SHARES = lambda *_, **__: None, 1, (0, 0)
    module.on_train_start()
    for seed in (1, 2):
        batch = module.transfer_batch_to_device(
            module.with_simulation(phantom((24, 24), batch=2), seed), meta, 0
        )
        with monkeypatch.context() as patch:
            patch.delattr(torch, "from_numpy")
            assert module.training_step(batch, 0).is_meta


def test_an_item_that_goes_astray_spoils_neither_the_gradient_nor_the_other_item():
    known = random_problem(np.random.default_rng(1), phantom((24, 24), batch=2))
    gain = torch.tensor(0.9, requires_grad=True)
    solves = [Solve(known, UnguardedSolver(lambda x, _: gain * x, iterations=2, switch=2)) for _ in range(2)]
    for solve in solves:
        solve.advance(1)
    for name in ("image", "r2"):
        getattr(solves[1].state, name).detach()[0] = torch.nan
    solves[0].advance(1)
    solves[1].advance(1).backward()
    assert gain.grad.isfinite() and gain.grad != 0
    assert torch.equal(solves[0].state.image[1], solves[1].state.image[1])


def test_the_network_for_series_learns_to_use_its_frames(images, tmp_path, monkeypatch):
    monkeypatch.setattr("vamp_torch.training.series_patches.SHAPES", [(3, 16, 32)])
    monkeypatch.setattr("vamp_torch.training.series_patches._REAL_SERIES_SHARE", 1)
    (tmp_path / "series").mkdir()
    write_hdf5(tmp_path / "series" / "cine.h5", image=phantom((32, 32), batch=4).numpy())
    data = DenoiserDataModule(images, series=tmp_path / "series")
    fit(SeriesTraining(network := SeriesUNet((8,))), data, max_steps=2)
    assert network.exchanges[0].weight.any() and len(data._batches.patches.series) == 1


def test_the_error_network_gets_the_level_of_scans_that_it_was_not_fitted_to(tmp_path, monkeypatch):
    monkeypatch.setattr("vamp_torch.training.error_examples._SHAPES", [(64, 64)])
    monkeypatch.setattr("vamp_torch.training.error_examples.PRESETS", ["fast"])
    (slices := SliceStore(tmp_path / "slices")).add(phantom((64, 64), real=True).numpy())
    features, squares = (each[0] for each in SolvedScans(slices, None, "small-unet", 0)[0])
    network = ErrorNetwork(len(features), [])
    fit(ErrorTraining(network, [(features, squares)], [(features, 10 * squares)], 0.8), max_steps=1)
    assert network(features[None].float()).exp().sum().item() == pytest.approx(
        10 * squares.sum().item(), rel=1e-3
    )

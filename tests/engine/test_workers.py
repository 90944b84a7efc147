"""Batches solved side by side on a CPU."""

import threading
import time
import weakref

import pytest
import torch

from tests.blocks import block_of
from tests.solvers.phantoms import nmse_db
from vamp_torch import reconstruct
from vamp_torch.engine import memory, workers
from vamp_torch.engine.solve import Engine
from vamp_torch.settings import Settings
from vamp_torch.simulation.scans import simulate

pytestmark = pytest.mark.skipif(not workers._thread_setters(), reason="this torch does not use OpenMP")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    workers._use_threads(2)
    yield
    workers._use_threads(before)


def plane():
    return block_of(torch.ones(1, 4, 4) + 0j, torch.ones(4, dtype=torch.bool))


def each_of(batches, solve, **settings):
    engine = Engine(Settings(device="cpu", **{"solver": "zero-filled"} | settings))
    return list(workers.side_by_side(engine, solve, batches, lambda batch: batch))


def test_batches_overlap_with_one_thread_each_and_keep_their_order():
    both, batches = threading.Barrier(2, timeout=20), [plane() for _ in range(4)]

    def solve(batch):
        both.wait()
        return id(batch), torch.get_num_threads()

    assert each_of(batches, solve) == [(id(batch), 1) for batch in batches]
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize(
    ("count", "settings"),
    [(1, {}), (3, {"batch_size": 1}), (3, {"solver": "pnp-admm", "denoiser": lambda noisy, sigma: noisy})],
)
def test_a_lone_batch_a_chosen_size_and_a_users_denoiser_stay_in_the_callers_thread(count, settings):
    threads = each_of([plane() for _ in range(count)], lambda _: threading.current_thread(), **settings)
    assert threads == [threading.current_thread()] * count


def test_a_batch_waits_for_the_one_before_if_memory_is_short(monkeypatch):
    batches, events = [plane(), plane()], []
    monkeypatch.setattr(Engine, "most_at_once", lambda *_: 1)

    def solve(_):
        events.append("start")
        time.sleep(0.05)
        events.append("end")

    each_of(batches, solve)
    assert events == ["start", "end"] * 2


def test_the_images_are_those_of_one_thread(head, monkeypatch):
    monkeypatch.setattr(memory, "_CPU_PIXELS", 1)
    scan = simulate(torch.cat([head, head.mT, head.square()]), coils=4)
    options = {"preset": "fast", "precision": "fp32", "noise_variance": [1e-5, 1e-4, 1e-3], "device": "cpu"}
    shared = reconstruct(scan.kspace, scan.mask, **options)
    workers._use_threads(1)
    serial = reconstruct(scan.kspace, scan.mask, **options)
    assert (nmse_db(shared.image, serial.image) < -60).all()
    assert shared.noise_variance.tolist() == options["noise_variance"]


def test_an_outcome_that_refers_to_its_planes_does_not_keep_them_for_the_whole_run():
    engine, alive = Engine(Settings(device="cpu", solver="zero-filled")), []
    for batch in workers.side_by_side(
        engine, lambda each: each, (plane() for _ in range(12)), lambda each: each
    ):
        alive.append(weakref.ref(batch))
        assert sum(each() is not None for each in alive) <= 4

"""Unlike slices as one batch, and the threads that feed the engine."""

import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.blocks import block_of
from tests.engine.test_coils import HEAD, MAPS, SIZE, folded, measure, regular
from tests.io.builders import write_hdf5
from tests.solvers.phantoms import nmse_db
from vamp_torch import InputError, Scan, reconstruct
from vamp_torch.engine import batches
from vamp_torch.engine.feeding import in_turns
from vamp_torch.engine.solve import Engine
from vamp_torch.io.arrays.planes import checked_planes, finite_samples
from vamp_torch.operators import multi_coil
from vamp_torch.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::vamp_torch.ScanWarning")


@pytest.mark.parametrize("preset", ["quality", "fast"])
def test_unlike_slices_are_solved_once_and_each_gets_its_own_image(preset, monkeypatch):
    monkeypatch.setattr(multi_coil, "_AMPLE_PIXELS", 512)  # so that only some readout positions are probed
    inner, few = (MAPS * HEAD)[..., (SIZE - 40) // 2 :][..., :40], torch.arange(8)[:, None, None] < 3
    kspace = torch.stack([measure(folded()[0]), measure(inner) * few, measure(inner)])
    masks = [regular(2, 16, 40), regular(6, 16, 40), regular(2, 16)[:, None]]
    masks = torch.stack([each.expand(SIZE, 40) for each in masks])
    solves, solve = [], Engine._solve
    monkeypatch.setattr(Engine, "_solve", lambda *given: solves.append(given[1:3]) or solve(*given))
    method = {"preset": preset, "denoiser": "small-unet", "precision": "fp32", "error_map": preset == "fast"}
    alone, together = (reconstruct(kspace, masks, batch_size=size, **method) for size in (1, 3))
    kinds = [
        (each.coils, each.operator.maps.ndim, solver.iterations, each.operator.mask.shape)
        for each, solver in solves[:3]
    ]
    assert len(solves) == 4 and all(len(set(each)) > 1 for each in zip(*kinds, strict=True))
    assert (nmse_db(together.image, alone.image) < -70).all() and torch.equal(together.flags, alone.flags)
    assert alone.error is None or (nmse_db(together.error, alone.error) < -50).all()


def test_running_out_of_memory_on_one_shape_leaves_the_batches_of_another():
    def cramped(noisy, sigma):
        if len(noisy) > 1 and noisy.shape[1] == 24:
            raise torch.OutOfMemoryError
        return noisy

    engine = Engine(Settings(denoiser=cramped, iterations=1, batch_size=4, device="cpu"))
    large, small = (block_of(torch.ones(4, side, 16) + 0j, torch.arange(16) % 2 == 0) for side in (24, 16))
    assert len(engine(large)) == 4
    assert (engine.batch_size(large), engine.batch_size(small)) == (1, 4)


def test_the_thread_that_solves_joins_no_samples(cli, tmp_path, monkeypatch):
    threads, join, solve = {}, batches.join, Engine.reconstruct

    def noting(name, function):
        return lambda *given: threads.setdefault(name, threading.current_thread()) and function(*given)

    monkeypatch.setattr(batches, "join", noting("join", join))
    monkeypatch.setattr(Engine, "reconstruct", noting("solve", solve))
    scan = write_hdf5(tmp_path / "scan.h5", kspace=measure(HEAD.expand(4, -1, -1)).numpy())
    assert not cli("recon", scan, "-o", tmp_path / "o.h5", "--batch-size", 2, "--axes", "shw").status
    assert threads["join"] != threads["solve"] == threading.current_thread()


def test_blocks_for_a_gpu_are_joined_straight_into_pinned_memory(monkeypatch):
    buffers = []
    monkeypatch.setattr(
        "vamp_torch.sampling.block.pinned",
        lambda shape, dtype: buffers.append(torch.empty(shape, dtype=dtype)) or buffers[-1],
    )
    kspace = measure(HEAD[None]).requires_grad_()
    blocks = [block_of(gain * kspace, regular(2, 8)) for gain in (1, 2)]
    joined = batches.join(blocks, torch.device("cuda"))
    assert joined.kspace is buffers[0] and torch.equal(joined.kspace, batches.join(blocks).kspace)


@given(st.lists(st.integers(0, 7), max_size=6), st.integers(1, 4))
def test_sources_that_are_read_side_by_side_keep_all_items_in_their_order(lengths, width):
    sources = [[(source, item) for item in range(length)] for source, length in enumerate(lengths)]
    found = list(in_turns(map(iter, sources), width))
    assert sorted(found, key=lambda each: each[0]) == [item for source in sources for item in source]


def test_sources_are_read_at_the_same_time():
    all_three = threading.Barrier(3, timeout=20)
    assert sorted(in_turns(((all_three.wait() for _ in range(1)) for _ in range(3)), 3)) == [0, 1, 2]


def test_the_next_sources_are_opened_while_the_first_are_still_being_read():
    all_four = threading.Barrier(4, timeout=20)
    assert sorted(in_turns(((all_four.wait() for _ in range(1)) for _ in range(4)), 2)) == [0, 1, 2, 3]


@given(st.data())
def test_planes_that_are_only_read_are_those_that_a_copy_would_give(data):
    parts = st.sampled_from([0.0, 0.0, 0.0, -0.0, 1.0, -1.0, 1e-45, 3e38])
    values = np.array(data.draw(st.lists(parts, min_size=8, max_size=8)), np.float32).view(np.complex64)
    keep = np.array(data.draw(st.lists(st.booleans(), min_size=2, max_size=2))).reshape(1, 1, 2)
    samples, filled = checked_planes(values.reshape(1, 2, 1, 2), keep)
    assert np.array_equal(samples, finite_samples(values.reshape(1, 2, 1, 2), keep[:, None]))
    assert np.array_equal(filled, (samples != 0).any(1))


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, -np.inf)])
def test_a_sample_that_is_not_finite_is_found_without_a_copy(bad):
    values = np.ones((2, 3, 4, 5), np.complex64)
    assert checked_planes(values, np.ones((2, 4, 5), bool))[0] is values
    values[1, 2, 3, 0] = bad
    with pytest.raises(InputError, match="NaN or infinite"):
        checked_planes(values, np.ones((2, 4, 5), bool))


def test_editing_a_scan_leaves_the_array_that_it_was_built_from():
    kspace = measure(MAPS * HEAD).numpy()
    scan, before = Scan(kspace, axes="chw"), kspace.copy()
    scan.kspace[...] = 0
    assert np.array_equal(kspace, before)

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.calibration.test_coil_model import decibels, lattice
from tests.engine.test_coils import HEAD, SIZE, measure
from vamp_torch.calibration.completion import complete_centre, with_gaps_closed
from vamp_torch.operators.fft import centre_crop
from vamp_torch.simulation.synthesis import coil_maps


def full_scan(seed):
    kspace = centre_crop(measure(coil_maps(np.random.default_rng(seed), 8, (SIZE, SIZE)) * HEAD), (32, 32))
    return (kspace * 32 / kspace.norm())[None, None]


def completed(kspace, mask):
    return complete_centre(kspace * mask[:, None, None], mask, torch.full((len(mask),), 1e-5), (2, 2))


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([2, 3]), st.booleans())
def test_the_gaps_get_the_true_samples_and_the_measured_ones_stay(seed, step, along_rows):
    full, mask = full_scan(seed), lattice(32, step, 6).expand(1, 32, 32)
    mask = mask.mT if along_rows else mask
    whole, known = completed(full, mask)
    gaps = (known & ~mask)[0]
    assert centre_crop(known, (24, 24)).all()
    assert torch.equal(whole[..., mask[0]], full[..., mask[0]])
    assert decibels((whole - full)[..., gaps], full[..., gaps]) < {2: -18, 3: -12}[step]


def test_nothing_is_guessed_beyond_the_outermost_samples():
    mask = (lattice(32, 2, 6) & (torch.arange(32) >= 12)).expand(1, 32, 32)
    whole, known = completed(full_scan(0), mask)
    assert not known[..., :12].any() and not whole[..., :12].any()
    assert known[:, 4:28, 12:28].all()


def test_an_item_does_not_depend_on_its_batch():
    kspace = torch.cat([full_scan(0), full_scan(1)])
    masks = torch.stack([lattice(32, step, 6).expand(32, 32) for step in (2, 3)])
    alone = completed(kspace[1:], masks[1:])[0]
    assert decibels(completed(kspace, masks)[0][1:] - alone, alone) < -60


@pytest.mark.parametrize(("gap", "is_closed"), [(1, True), (8, True), (9, False)])
def test_only_narrow_gaps_are_closed(gap, is_closed):
    lines = torch.zeros(1, 40, 40, dtype=torch.bool)
    lines[..., [10, 11 + gap]] = True
    expected = lines.clone()
    expected[..., 11 : 11 + gap] = is_closed
    assert torch.equal(with_gaps_closed(lines), expected)

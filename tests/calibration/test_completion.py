import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.calibration.test_coil_model import decibels, lattice
from tests.engine.test_coils import HEAD, SIZE, measure
from vamp_torch.calibration.centre import spanned
from vamp_torch.calibration.completion import complete_centre, completed_sides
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
    assert completed_sides(mask).tolist() == [[24, 16]]


def test_an_item_does_not_depend_on_its_batch():
    kspace = torch.cat([full_scan(0), full_scan(1)])
    masks = torch.stack([lattice(32, step, 6).expand(32, 32) for step in (2, 3)])
    alone = completed(kspace[1:], masks[1:])[0]
    assert decibels(completed(kspace, masks)[0][1:] - alone, alone) < -60


@pytest.mark.parametrize("seed", range(3))
def test_the_span_is_the_bounding_box(seed):
    mask = torch.rand(9, 11, generator=torch.Generator().manual_seed(seed)) < 0.05
    (top, left), (bottom, right) = mask.nonzero().aminmax(dim=0)
    box = torch.zeros_like(mask)
    box[top : bottom + 1, left : right + 1] = True
    assert torch.equal(spanned(mask[None])[0], box)

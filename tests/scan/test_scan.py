"""`Scan`, built from arrays and tensors."""

import io
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import vamp_torch
from tests.engine.test_coils import HEAD, MAPS, measure, regular
from tests.io.builders import acquisitions, mrd_header, write_mrd
from vamp_torch import InputError, Scan, calibrate, read, reconstruct

FULL = measure(MAPS[:4] * HEAD)


@given(st.permutations("tschw"), st.booleans(), st.booleans())
def test_any_order_of_axes_gives_the_same_planes_for_an_array_and_a_tensor(order, is_tensor, has_mask):
    masks = torch.stack([regular(2, 8, first=first) for first in (0, 1, 0)]).view(3, 1, 1, 1, 64)
    expected = FULL * torch.arange(1.0, 7).view(3, 2, 1, 1, 1) * masks
    kspace, mask = (each.permute(["tschw".index(axis) for axis in order]) for each in (expected, masks))
    kspace, mask = (kspace, mask) if is_tensor else (kspace.numpy(), mask.numpy())
    scan = Scan(kspace, mask if has_mask else None, axes="".join(order))
    assert (scan.axes, scan.stack) == ("tschw", {"time": 3, "slice": 2})
    assert isinstance(scan.kspace, torch.Tensor) == is_tensor
    np.testing.assert_array_equal(scan.kspace.reshape(scan.shape), expected)
    np.testing.assert_array_equal(scan.mask, expected.ne(0).any(2).flatten(0, 1))


def test_a_series_stays_on_its_device():
    series = (FULL * regular(2, 8)).repeat(4, 1, 1, 1).requires_grad_()
    scan = Scan(series, axes="tchw")
    scan.kspace.abs().sum().backward()  # which no copy through NumPy would allow
    assert series.grad.any()


def test_a_scan_is_a_value_that_can_be_pickled():
    source = FULL.numpy().copy()
    scan = Scan(source, axes="chw")
    sparse = scan.undersample(regular(2, 8))
    source[:] = scan.kspace[:, 0] = 0
    for each in (sparse, pickle.loads(pickle.dumps(sparse))):
        np.testing.assert_array_equal(each.kspace[0], FULL * regular(2, 8))
    assert scan.mask.all() and scan.kspace[:, 1].all()


def test_each_frame_can_be_undersampled_in_its_own_way():
    scan = Scan(
        FULL.expand(3, 2, -1, -1, -1), axes="tschw", reference=FULL[None, :, 24:40].repeat(2, 1, 1, 1)
    )
    masks = torch.stack([regular(3, 0, first=first) for first in range(3)]).view(3, 1, 1, 64)
    sparse = scan.undersample(masks)
    assert torch.equal(sparse.mask.view(3, 2, 64, 64), masks.expand(3, 2, 64, 64))
    assert torch.equal(sparse.reference, scan.reference)
    assert scan.undersample(masks, keep_reference=False).reference is None
    with pytest.raises(InputError, match="does not fit"):
        scan.undersample(torch.ones(63))


def test_whitening_gives_a_scan_of_white_noise():
    colour = torch.tensor([[3, 0, 0, 0], [2j, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 0.5]])
    noise = torch.randn(4, 64 * 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    clean, noisy = FULL, FULL + 0.01 * (colour @ noise).view_as(FULL)
    scan = Scan(noisy, axes="chw", noise_covariance=1e-4 * colour @ colour.mH)
    whitening = calibrate(scan).whitening
    white = scan.mix_coils(whitening)
    left = (white.kspace - Scan(clean, axes="chw").mix_coils(whitening).kspace).view(4, -1)
    level = white.noise_covariance[0, 0].real
    np.testing.assert_allclose(white.noise_covariance / level, np.eye(4), atol=1e-3)
    np.testing.assert_allclose(left.cov() / level, np.eye(4), atol=0.06)


def test_geometry_and_times_that_are_given_reach_the_output(tmp_path):
    affine = np.diag([3.0, 1.5, 2, 1])
    scan = Scan(FULL, axes="chw", spacing=(3, 1.5, 2), affine=affine, echo_times=[4.5], inversion_times=900)
    reconstruct(scan).save(tmp_path / "out.h5")
    stored = read(tmp_path / "out.h5")
    assert (stored.spacing, scan.echo_times, scan.inversion_times) == ((3, 1.5, 2), (4.5,), (900,))
    np.testing.assert_array_equal(stored.affine, affine)


@pytest.mark.parametrize(
    "fact",
    [
        {"noise_covariance": np.eye(3)},
        {"noise_covariance": -np.eye(4)},
        {"noise_covariance": np.triu(np.ones((4, 4)))},
        {"spacing": (1, 0, 1)},
        {"affine": np.zeros((4, 4))},
        {"echo_times": ["short"]},
    ],
)
def test_a_wrong_fact_is_refused_by_name(fact):
    with pytest.raises(InputError, match=next(iter(fact))):
        Scan(FULL, axes="chw", **fact)


def test_an_open_file_gives_the_scan_that_its_path_does(tmp_path):
    path = write_mrd(tmp_path / "scan.mrd", mrd_header((64, 64, 1)), acquisitions(FULL.numpy(), range(64)))
    by_path, opened = read(path), read(io.BytesIO(path.read_bytes()))
    assert isinstance(opened, vamp_torch.Scan) and opened.spacing == by_path.spacing
    np.testing.assert_array_equal(opened.kspace[0], FULL)

"""The public steps: `calibrate`, `encode`, a solver and `to_image`."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.engine import test_series
from tests.engine.test_coils import HEAD, MAPS, error, folded, measure, regular
from vamp_torch import InputError, Scan, calibrate, load_solver, reconstruct
from vamp_torch.simulation.scans import simulate

FULL, LINES = measure(MAPS * HEAD), regular(3, 16)
QUICK = {"preset": "fast", "precision": "fp32"}


def radial():
    made = simulate(HEAD[None, ::2, ::2], coils=3, pattern="radial", acceleration=2)
    return Scan(made.kspace, trajectory=made.trajectory)


def cine():
    frames = measure(test_series.MAPS * test_series.beating(4)[:, None])
    return Scan(frames * test_series.drawn(4, centre=12), axes="tchw")


SCANS = {
    "one coil": lambda: Scan(measure(HEAD) * LINES),
    "coils": lambda: Scan(1e-7 * FULL.roll(3, 1) * LINES, axes="chw"),
    "folded": lambda: Scan(measure(folded()[0]) * regular(2, 20, 40), axes="chw"),
    "radial": radial,
    "cine": cine,
}


def by_hand(scan, calibration):
    encoding = calibration.encode(scan, preset="fast")
    solver = load_solver(**QUICK, encoding=encoding).requires_grad_()
    return encoding.to_image(solver(encoding.samples, encoding.operator)), solver


@pytest.mark.parametrize("kind", SCANS)
def test_the_steps_give_the_image_of_reconstruct_and_a_gradient(kind):
    scan = SCANS[kind]()
    before, expected = scan.kspace.clone(), reconstruct(scan, **QUICK).image
    image, solver = by_hand(scan, calibrate(scan, lost_signal=1))
    assert image.shape == expected.shape and (image - expected).norm() < 1e-3 * expected.norm()
    (image.abs() / expected.abs().max()).square().sum().backward()
    gradients = [weight.grad for weight in solver.denoiser.parameters()]
    assert all(each.isfinite().all() and each.any() for each in gradients)
    assert torch.equal(scan.kspace, before)


def test_unlike_slices_are_one_batch_and_each_keeps_its_quality():
    few = torch.cat([measure(MAPS[:3] * HEAD), torch.zeros_like(FULL[3:])])
    scan = Scan(torch.stack([FULL, few, 0 * FULL]) * LINES, LINES)
    calibration = calibrate(scan, lost_signal=1)
    assert calibration.compression.ne(0).any(2).sum(1).tolist() == [8, 3, 4]
    with torch.no_grad():
        images = by_hand(scan, calibration)[0]
    expected = reconstruct(scan, calibration=calibration, **QUICK).image
    truths = [HEAD, (MAPS[:3] * HEAD).norm(dim=0)]
    assert all(error(images[i], truths[i]) < error(expected[i], truths[i]) + 0.3 for i in range(2))
    assert not images[2].any()
    part = calibration.encode(scan, slices=[1])
    assert (part.planes, part.samples.shape) == ([1], (1, 3, 64, 64))


def test_the_frames_of_several_slices_come_back_in_the_scans_order():
    gains = torch.arange(1.0, 7).view(3, 2, 1, 1, 1)
    scan = Scan(FULL[:2] * gains, axes="tschw")
    encoding = calibrate(scan).encode(scan)
    image = encoding.to_image(encoding.operator.adjoint(encoding.samples))
    torch.testing.assert_close(image.abs(), reconstruct(scan).reconstruction, atol=1e-4, rtol=1e-4)
    with pytest.raises(InputError, match="shape of the solution"):
        encoding.to_image(image)


def test_a_full_scans_calibration_serves_a_mask_with_no_centre_and_survives_pickling():
    full = Scan(FULL.numpy(), axes="chw")
    sparse, calibration = full.undersample(regular(2, 0)), pickle.loads(pickle.dumps(calibrate(full)))
    with pytest.raises(InputError, match="with `reference`, or the maps with `maps`"):
        reconstruct(sparse, **QUICK)
    result = reconstruct(sparse, calibration=calibration, **QUICK)
    assert error(torch.from_numpy(result.image), HEAD) < -25
    assert abs((result.maps.conj() * MAPS.numpy()).sum(0))[HEAD.abs() > 0.2].min() > 0.99


def test_a_results_calibration_gives_that_result_again_and_keeps_no_samples():
    kspace = (FULL * LINES).numpy()
    first, watch = reconstruct(kspace, axes="chw", **QUICK), weakref.ref(kspace)
    again = reconstruct(kspace, axes="chw", calibration=copy.deepcopy(first.calibration), **QUICK)
    np.testing.assert_allclose(again.image, first.image, atol=1e-5)
    del kspace
    gc.collect()
    assert watch() is None


def test_gradients_reach_the_samples_and_given_maps():
    kspace, maps = (FULL * LINES).requires_grad_(), MAPS.clone().requires_grad_()
    scan = Scan(kspace, LINES, axes="chw")
    encoding = calibrate(scan, maps=maps).encode(scan)
    image = encoding.to_image(encoding.operator.adjoint(encoding.samples))
    image.abs().square().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in (kspace, maps))


@pytest.mark.parametrize(
    ("other", "how"),
    [
        (lambda: Scan(FULL[:4], axes="chw"), "coils: it has 4, and the calibration is for 8"),
        (lambda: Scan(FULL.expand(2, -1, -1, -1)), "slices: it has 2, and the calibration is for 1"),
        (lambda: Scan(FULL[..., 8:56], axes="chw"), r"image grid: it has \(64, 48\)"),
        (radial, "sampling: it has a trajectory"),
    ],
)
def test_a_scan_that_does_not_fit_is_told_how(other, how):
    calibration = calibrate(Scan(FULL, axes="chw"))
    for use in (calibration.encode, lambda scan: reconstruct(scan, calibration=calibration)):
        with pytest.raises(InputError, match=how):
            use(other())


def test_one_option_leaves_the_others_for_series_alone():
    scan = cine()
    encoding = calibrate(scan).encode(scan)
    usual, changed = (load_solver(encoding=encoding, options=each) for each in (None, {"theta": 0.4}))
    assert (changed.iterations, changed.switch) == (usual.iterations, usual.switch) == (12, 10)


def test_a_default_type_of_float64_changes_no_image_and_is_never_touched():
    scans = [SCANS[kind]() for kind in SCANS]
    method = {"error_map": True, "preset": "fast", "device": "cpu"}
    expected = [reconstruct(scan, **method) for scan in scans]
    seen = set()

    def solve(scan):
        return reconstruct(scan, **method, callback=lambda _: seen.add(torch.ones(1).dtype))

    torch.set_default_dtype(torch.float64)
    try:
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(solve, scans))
    finally:
        torch.set_default_dtype(torch.float32)
    assert seen == {torch.float64}
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.image, theirs.image, atol=1e-3 * theirs.image.abs().max(), rtol=0)

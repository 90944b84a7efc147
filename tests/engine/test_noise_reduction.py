"""`--noise-reduction`, scored against images that have no noise."""

import numpy as np
import pytest
import torch

from tests.engine.test_coils import error, measure, regular
from tests.engine.test_series import HEAD, MAPS, SIZE, beating, drawn
from vamp_torch import InputError, NonCartesian, ScanWarning, reconstruct
from vamp_torch.operators import line_mask
from vamp_torch.operators.fft import to_kspace
from vamp_torch.simulation.synthesis import white_noise
from vamp_torch.simulation.trajectories import radial

NOISE = 0.05


def on_a_grid(coils, step, noise=NOISE):
    views = MAPS * HEAD if coils > 1 else HEAD[None]
    return HEAD, {"kspace": measure(views, noise) * regular(step, 24, SIZE), "axes": "chw"}


def along_spokes(spokes):
    points = radial((SIZE, SIZE), spokes)
    clean = NonCartesian(points, (SIZE, SIZE), MAPS)(HEAD[None])[0]
    kspace = clean + 2 * NOISE * white_noise(np.random.default_rng(0), clean)
    return HEAD, {"kspace": kspace, "axes": "chw", "trajectory": points, "matrix": SIZE}


def series(masks):
    return beating(5), {"kspace": measure(MAPS * beating(5)[:, None], NOISE) * masks, "axes": "tchw"}


SCANS = {
    "one coil, full": lambda: on_a_grid(1, 1),
    "coils, full": lambda: on_a_grid(4, 1),
    "coils": lambda: on_a_grid(4, 2),
    "radial, full": lambda: along_spokes(90),
    "radial": lambda: along_spokes(30),
    "series, full": lambda: series(1),
    "series": lambda: series(drawn(5, 2)),
}


@pytest.mark.parametrize("name", SCANS)
def test_noise_falls_smoothly_with_the_strength(name):
    truth, scan = SCANS[name]()
    images = [reconstruct(**scan, preset="fast", noise_reduction=each).image for each in (0, 0.01, 0.5, 1)]
    none, _, half, whole = (error(each, truth) for each in images)
    assert whole < none - 0.7 and half < none - 0.4
    assert error(images[1], images[0]) < -40


@pytest.mark.parametrize("coils", [1, 4])
def test_a_clean_scan_stays_nearly_as_it_is(coils):
    truth, scan = on_a_grid(coils, 1, noise=0.001)
    assert error(reconstruct(**scan, noise_reduction=1).image, truth) < -40


@pytest.mark.parametrize("real", [False, True])
def test_one_coil_keeps_its_measured_samples_unless_asked_or_in_the_papers_preset(real):
    mask = line_mask(SIZE, 3)
    kspace = (
        to_kspace(HEAD.abs() + 0.1 * torch.randn(SIZE, SIZE, generator=torch.Generator().manual_seed(0)))
        * mask
    )

    def change(**method):
        image = reconstruct(kspace, mask, real=real, iterations=2, **method).image
        return float((to_kspace(image) * mask - kspace).norm() / kspace.norm())

    assert change() < 1e-5
    assert change(noise_reduction=0.5) == pytest.approx(change(noise_reduction=1) / 2, rel=0.01)
    assert min(change(noise_reduction=1), change(preset="paper")) > 0.02


def test_info_suggests_it_for_a_noisy_scan_alone(cli, tmp_path):
    for noise in (NOISE, 0.002):
        np.save(tmp_path / "scan.npy", on_a_grid(4, 1, noise)[1]["kspace"])
        assert ("--noise-reduction" in cli("info", tmp_path / "scan.npy", "--axes", "chw").out) == (
            noise == NOISE
        )


def test_the_error_map_says_that_it_does_not_apply():
    scan = on_a_grid(4, 2)[1] | {"preset": "fast", "error_map": True}
    with pytest.warns(ScanWarning, match="does not apply"):
        assert torch.equal(reconstruct(**scan, noise_reduction=1).error, reconstruct(**scan).error)


@pytest.mark.parametrize("strength", [-0.1, 1.5, float("nan"), "1"])
def test_other_strengths_are_refused(strength):
    with pytest.raises(InputError, match="from 0 to 1"):
        reconstruct(**on_a_grid(1, 1)[1], noise_reduction=strength)
